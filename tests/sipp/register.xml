<?xml version="1.0"?>
<!--
  One challenged REGISTER, which registers, refreshes or deregisters by the keyword `expires`.
  Keywords (-key): user, domain, contact, expires. The injection file holds a whole authentication keyword, because
  SIPp expands no keyword inside that one.
-->
<scenario name="challenged REGISTER">
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[user]@[domain]>;tag=[pid]
    To: <sip:[user]@[domain]>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Contact: <[contact]>
    Expires: [expires]
    Supported: path
    Authorization: Digest username="[user]@[domain]",realm="[domain]",uri="sip:[domain]",nonce="",response=""
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="401" auth="true"/>

  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    From: <sip:[user]@[domain]>;tag=[pid]
    To: <sip:[user]@[domain]>
    Call-ID: [call_id]
    CSeq: [cseq] REGISTER
    Contact: <[contact]>
    Expires: [expires]
    Supported: path
    [field0]
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
