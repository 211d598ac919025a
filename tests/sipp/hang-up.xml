<?xml version="1.0"?>
<!--
  Ends the call that call.xml made. It is a run of its own, so that a test can act while the call is up.
  Keywords (-key): from, to, target and route, all taken from the 200.
-->
<scenario name="hang up">
  <send retrans="500"><![CDATA[
    BYE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    Route: [route]
    From: [from]
    To: [to]
    Call-ID: [call_id]
    CSeq: 3 BYE
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
