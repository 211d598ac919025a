<?xml version="1.0"?>
<!-- The phone that volte-call.xml calls. It rings once both have their bearers, and hangs up. Keyword (-key): contact. -->
<scenario name="VoLTE answer">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp=".*" search_in="hdr" header="From:" assign_to="caller"/>
      <ereg regexp=".*" search_in="hdr" header="To:" assign_to="callee"/>
      <ereg regexp=".*" search_in="hdr" header="CSeq:" assign_to="cseq"/>
    </action>
  </recv>
  <nop>
    <action>
      <assignstr assign_to="vias" value="[last_Via:]"/>
      <assignstr assign_to="recorded" value="[last_Record-Route:]"/>
    </action>
  </nop>
  <send><![CDATA[
    SIP/2.0 183 Session Progress
    [$vias]
    [$recorded]
    From:[$caller]
    To:[$callee];tag=[pid]
    Call-ID: [call_id]
    CSeq:[$cseq]
    Contact: <[contact]>
    Require: 100rel, precondition
    RSeq: 7
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=callee 1 1 IN IP[local_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 116 111
    b=AS:41
    a=rtpmap:116 AMR-WB/16000/1
    a=fmtp:116 mode-change-capability=2;max-red=0
    a=rtpmap:111 telephone-event/16000
    a=curr:qos local none
    a=curr:qos remote none
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
    a=conf:qos remote sendrecv
  ]]></send>

  <recv request="PRACK"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>

  <recv request="UPDATE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <[contact]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=callee 1 2 IN IP[local_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 116 111
    b=AS:41
    a=rtpmap:116 AMR-WB/16000/1
    a=fmtp:116 mode-change-capability=2;max-red=0
    a=rtpmap:111 telephone-event/16000
    a=curr:qos local sendrecv
    a=curr:qos remote sendrecv
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
  ]]></send>

  <send><![CDATA[
    SIP/2.0 180 Ringing
    [$vias]
    [$recorded]
    From:[$caller]
    To:[$callee];tag=[pid]
    Call-ID: [call_id]
    CSeq:[$cseq]
    Contact: <[contact]>
    Content-Length: 0

  ]]></send>
  <send><![CDATA[
    SIP/2.0 200 OK
    [$vias]
    [$recorded]
    From:[$caller]
    To:[$callee];tag=[pid]
    Call-ID: [call_id]
    CSeq:[$cseq]
    Contact: <[contact]>
    Content-Length: 0

  ]]></send>
  <recv request="ACK"/>

  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    [routes]
    From:[$callee];tag=[pid]
    To:[$caller]
    Call-ID: [call_id]
    CSeq: 1 BYE
    Content-Length: 0

  ]]></send>
  <recv response="200"/>
</scenario>
