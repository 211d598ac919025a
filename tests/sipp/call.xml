<?xml version="1.0"?>
<!--
  A registered phone makes a call, answering a 407 if one comes, and leaves it up for hang-up.xml.
  Keywords (-key): user, domain, contact, target, and route, which is the P-CSCF followed by the Service-Route. The
  injection file is that of register.xml.
-->
<scenario name="call">
  <send retrans="500"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    Route: [route]
    From: <sip:[user]@[domain]>;tag=[pid]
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
  <recv response="180" optional="true" next="ringing"/>
  <recv response="407" auth="true"/>
  <send><![CDATA[
    ACK [target] SIP/2.0
    [last_Via:]
    Max-Forwards: 70
    Route: [route]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>

  <send retrans="500"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    Route: [route]
    From: <sip:[user]@[domain]>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: 2 INVITE
    Contact: <[contact]>
    [field0]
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

  <!-- Each phone of a forked call rings. -->
  <label id="ringing"/>
  <recv response="180" optional="true" next="ringing"/>
  <recv response="200" rrs="true"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    [routes]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: [last_cseq_number] ACK
    Content-Length: 0

  ]]></send>
</scenario>
