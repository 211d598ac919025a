<?xml version="1.0"?>
<!-- Waits for the far end to end a call that an earlier run made or answered. -->
<scenario name="take a BYE">
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
