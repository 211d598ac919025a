<?xml version="1.0"?>
<!-- An application server that accepts every third-party REGISTER, whether or not they share a Call-ID. -->
<scenario name="application server">
  <label id="waiting"/>
  <recv request="REGISTER"/>
  <send next="waiting"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Contact:]
    [last_Expires:]
    Content-Length: 0

  ]]></send>
</scenario>
