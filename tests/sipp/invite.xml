<?xml version="1.0"?>
<!--
  A phone or a trunk calls, and stops at the 200, since ack.xml must go to the address that the route names.
  Keywords (-key): from, target and contact.
-->
<scenario name="invite">
  <send retrans="500"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <[from]>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <[contact]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=caller 1 1 IN IP[local_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200"/>
</scenario>
