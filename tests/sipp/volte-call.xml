<?xml version="1.0"?>
<!--
  A VoLTE call with preconditions (RFC 3312), to volte-answer.xml. The caller claims an identity that is not its own.
  Keywords (-key): those of call.xml; preferred, an identity; and attributes, the last lines of the offer.
-->
<scenario name="VoLTE call">
  <send retrans="500" start_txn="invite"><![CDATA[
    INVITE [target] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    Route: [route]
    From: <[preferred]>;tag=[pid]
    To: <[target]>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <[contact]>;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel"
    Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel"
    P-Preferred-Identity: <[preferred]>
    P-Asserted-Identity: <sip:president@[domain]>
    P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000101
    Supported: 100rel, precondition
    Allow: INVITE, ACK, CANCEL, BYE, PRACK, UPDATE
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=caller 1 1 IN IP[local_ip_type] [media_ip]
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
    a=des:qos optional remote sendrecv
    [attributes]
  ]]></send>
  <recv response="100" optional="true" response_txn="invite"/>
  <recv response="183" rrs="true" response_txn="invite">
    <action>
      <ereg regexp="[0-9]+" search_in="hdr" header="RSeq:" check_it="true" assign_to="rseq"/>
    </action>
  </recv>

  <send retrans="500" start_txn="prack"><![CDATA[
    PRACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    [routes]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 2 PRACK
    RAck: [$rseq] 1 INVITE
    Content-Length: 0

  ]]></send>
  <recv response="200" response_txn="prack"/>

  <send retrans="500" start_txn="update"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    [routes]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 3 UPDATE
    Contact: <[contact]>
    Require: precondition
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=caller 1 2 IN IP[local_ip_type] [media_ip]
    s=-
    c=IN IP[media_ip_type] [media_ip]
    t=0 0
    m=audio [media_port] RTP/AVP 116 111
    b=AS:41
    a=rtpmap:116 AMR-WB/16000/1
    a=fmtp:116 mode-change-capability=2;max-red=0
    a=rtpmap:111 telephone-event/16000
    a=curr:qos local sendrecv
    a=curr:qos remote none
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
  ]]></send>

  <!-- The answers to the INVITE may overtake the one to the UPDATE. -->
  <label id="waiting"/>
  <recv response="200" optional="true" response_txn="update" next="waiting"/>
  <recv response="180" optional="true" response_txn="invite" next="waiting"/>
  <recv response="200" response_txn="invite"/>
  <send ack_txn="invite"><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    [routes]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0

  ]]></send>
  <recv response="200" optional="true" response_txn="update"/>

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
