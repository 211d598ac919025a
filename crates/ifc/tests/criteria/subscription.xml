<?xml version="1.0" encoding="UTF-8"?>
<IMSSubscription>
  <PrivateID>alice@ims.example</PrivateID>
  <ServiceProfile>
    <PublicIdentity><Identity>sip:alice@ims.example</Identity></PublicIdentity>
    <InitialFilterCriteria>
      <Priority>20</Priority>
      <TriggerPoint>
        <ConditionTypeCNF>false</ConditionTypeCNF>
        <SPT>
          <ConditionNegated>0</ConditionNegated>
          <Group>0</Group>
          <Method>REGISTER</Method>
          <Extension><RegistrationType>0</RegistrationType><RegistrationType>2</RegistrationType></Extension>
        </SPT>
        <SPT>
          <ConditionNegated>1</ConditionNegated>
          <Group>0</Group>
          <Group>1</Group>
          <SIPHeader><Header>Contact</Header><Content>sos</Content></SIPHeader>
        </SPT>
        <SPT><Group>1</Group><RequestURI> example<!-- a comment splits the text -->$ </RequestURI></SPT>
        <SPT><Group>1</Group><SessionDescription><Line>m</Line><Content>^video</Content></SessionDescription></SPT>
        <SPT><Group>1</Group><SessionCase>4</SessionCase></SPT>
      </TriggerPoint>
      <ApplicationServer>
        <ServerName>sip:telephony.example:5070;transport=tcp</ServerName>
        <DefaultHandling>1</DefaultHandling>
        <ServiceInfo>gold &amp; <![CDATA[<more>]]></ServiceInfo>
        <Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>
      </ApplicationServer>
      <ProfilePartIndicator>0</ProfilePartIndicator>
    </InitialFilterCriteria>
    <InitialFilterCriteria>
      <Priority>5</Priority>
      <ApplicationServer><ServerName>sip:presence.example</ServerName></ApplicationServer>
    </InitialFilterCriteria>
    <Note xmlns="urn:example:vendor">passed over</Note>
  </ServiceProfile>
</IMSSubscription>
