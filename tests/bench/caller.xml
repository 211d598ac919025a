<?xml version="1.0"?>
<!--
  A registered phone calls, holds for -d, and hangs up. Keywords (-key): domain, port. The injection file has the phone's
  address, its user, the user to call and its Service-Route, whose fields calls.py puts in.
-->
<scenario name="caller">
  <send retrans="500" start_rtd="1"><![CDATA[
    INVITE sip:[field2]@[domain] SIP/2.0
    Via: SIP/2.0/UDP [field0]:[port];rport;branch=[branch]
    Max-Forwards: 70
    Route: <sip:[remote_ip]:[remote_port];lr>, [service_route]
    From: <sip:[field1]@[domain]>;tag=[call_number]
    To: <sip:[field2]@[domain]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:[field1]@[field0]:[port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=caller 1 1 IN IP4 [field0]
    s=-
    c=IN IP4 [field0]
    t=0 0
    m=audio 9 RTP/AVP 0
    a=inactive
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true" rtd="1"/>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [field0]:[port];rport;branch=[branch]
    Max-Forwards: 70
    [routes]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <pause/>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [field0]:[port];rport;branch=[branch]
    Max-Forwards: 70
    [routes]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
