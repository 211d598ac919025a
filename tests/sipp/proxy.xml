<?xml version="1.0"?>
<!--
  An application server that proxies one call from call.xml and stays on its path (TS 24.229 section 5.7.4). It takes
  its own entry off the Route, and sends everything back to where the INVITE came from.
-->
<scenario name="proxy">
  <recv request="INVITE">
    <action>
      <ereg regexp="(sip|tel):[^ ]*" search_in="msg" assign_to="uri"/>
      <ereg regexp="v=0.*[^[:cntrl:]]" search_in="body" check_it="true" assign_to="body"/>
    </action>
  </recv>
  <nop>
    <action>
      <assignstr assign_to="routes" value="[last_Route:]"/>
      <ereg regexp=",.*" search_in="var" variable="routes" check_it="true" assign_to="routes"/>
      <ereg regexp="[^, ].*" search_in="var" variable="routes" assign_to="routes"/>
      <assignstr assign_to="vias" value="[last_Via:]"/>
    </action>
  </nop>
  <send><![CDATA[
    SIP/2.0 100 Trying
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <send><![CDATA[
    INVITE [$uri] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [last_Via:]
    Max-Forwards: 60
    Route: [$routes]
    Record-Route: <sip:[local_ip]:[local_port];transport=[transport];lr>
    [last_Record-Route:]
    [last_Contact:]
    [last_P-Asserted-Identity:]
    [last_P-Served-User:]
    [last_P-Charging-Vector:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Type: application/sdp
    Content-Length: [len]

    [$body]
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180"/>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [$vias]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    [last_Contact:]
    [last_P-Asserted-Identity:]
    Content-Length: 0

  ]]></send>
  <recv response="200">
    <action>
      <ereg regexp="v=0.*[^[:cntrl:]]" search_in="body" check_it="true" assign_to="body"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [$vias]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    [last_Record-Route:]
    [last_Contact:]
    [last_P-Asserted-Identity:]
    Content-Type: application/sdp
    Content-Length: [len]

    [$body]
  ]]></send>

  <recv request="ACK">
    <action>
      <ereg regexp="(sip|tel):[^ ]*" search_in="msg" assign_to="uri"/>
    </action>
  </recv>
  <nop>
    <action>
      <assignstr assign_to="routes" value="[last_Route:]"/>
      <ereg regexp=",.*" search_in="var" variable="routes" check_it="true" assign_to="routes"/>
      <ereg regexp="[^, ].*" search_in="var" variable="routes" assign_to="routes"/>
    </action>
  </nop>
  <send><![CDATA[
    ACK [$uri] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [last_Via:]
    Max-Forwards: 60
    Route: [$routes]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>

  <recv request="BYE">
    <action>
      <ereg regexp="(sip|tel):[^ ]*" search_in="msg" assign_to="uri"/>
    </action>
  </recv>
  <nop>
    <action>
      <assignstr assign_to="routes" value="[last_Route:]"/>
      <ereg regexp=",.*" search_in="var" variable="routes" check_it="true" assign_to="routes"/>
      <ereg regexp="[^, ].*" search_in="var" variable="routes" assign_to="routes"/>
      <assignstr assign_to="vias" value="[last_Via:]"/>
    </action>
  </nop>
  <send><![CDATA[
    BYE [$uri] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [last_Via:]
    Max-Forwards: 60
    Route: [$routes]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [$vias]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
