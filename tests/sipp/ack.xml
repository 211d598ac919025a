<?xml version="1.0"?>
<!-- Acknowledges the 200 that invite.xml got. Keywords (-key): from, to, target and route, all taken from it. -->
<scenario name="ack">
  <send><![CDATA[
    ACK [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    Route: [route]
    From: [from]
    To: [to]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
</scenario>
