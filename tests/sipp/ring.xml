<?xml version="1.0"?>
<!-- A phone rings until the call is cancelled. Keyword (-key): contact. -->
<scenario name="ring">
  <recv request="INVITE">
    <action>
      <ereg regexp=".*" search_in="hdr" header="CSeq:" assign_to="cseq"/>
    </action>
  </recv>
  <nop>
    <action>
      <assignstr assign_to="vias" value="[last_Via:]"/>
    </action>
  </nop>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [last_Via:]
    [last_Record-Route:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <[contact]>
    Content-Length: 0

  ]]></send>

  <recv request="CANCEL"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <send><![CDATA[
    SIP/2.0 487 Request Terminated
    [$vias]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    CSeq:[$cseq]
    Content-Length: 0

  ]]></send>
  <recv request="ACK"/>
</scenario>
