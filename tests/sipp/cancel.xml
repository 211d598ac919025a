<?xml version="1.0"?>
<!-- A registered phone calls, and gives up when it rings. Keywords (-key): those of call.xml. -->
<scenario name="cancelled call">
  <send retrans="500"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=z9hG4bK-[pid]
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
  <recv response="180"/>

  <send retrans="500"><![CDATA[
    CANCEL [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=z9hG4bK-[pid]
    Max-Forwards: 70
    Route: [route]
    From: <sip:[user]@[domain]>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: 1 CANCEL
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <recv response="487"/>
  <send><![CDATA[
    ACK [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=z9hG4bK-[pid]
    Max-Forwards: 70
    Route: [route]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
</scenario>
