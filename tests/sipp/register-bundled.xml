<?xml version="1.0"?>
<!--
  One REGISTER without credentials, as for GIBA and NASS-IMS bundled authentication. It ends at a 200 or a 403.
  Keywords (-key): user, domain, contact, expires, and access, which is the phone's own P-Access-Network-Info.
-->
<scenario name="unchallenged REGISTER">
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
    P-Access-Network-Info: [access]
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="403" optional="true" next="end"/>
  <recv response="200"/>
  <label id="end"/>
  <nop/>
</scenario>
