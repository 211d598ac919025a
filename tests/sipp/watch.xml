<?xml version="1.0"?>
<!--
  A registered phone subscribes to its own reg event, and answers each NOTIFY until one ends the subscription.
  Keywords (-key): user, domain, contact, and route, which is the P-CSCF followed by the Service-Route.
-->
<scenario name="reg event">
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:[user]@[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];rport;branch=[branch]
    Max-Forwards: 70
    Route: [route]
    From: <sip:[user]@[domain]>;tag=[pid]
    To: <sip:[user]@[domain]>
    Call-ID: [call_id]
    CSeq: [cseq] SUBSCRIBE
    Contact: <[contact]>
    Event: reg
    Accept: application/reginfo+xml
    Expires: 600000
    Content-Length: 0

  ]]></send>

  <!-- The first NOTIFY may overtake the 200 (RFC 6665 section 4.1.2.4). -->
  <label id="waiting"/>
  <recv response="100" optional="true"/>
  <recv response="200" optional="true"/>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="terminated" search_in="hdr" header="Subscription-State:" assign_to="ended"/>
    </action>
  </recv>
  <send next="end" test="ended"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <nop next="waiting"/>
  <label id="end"/>
  <nop/>
</scenario>
