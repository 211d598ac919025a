- impi: a
  password: p
  profiles:
    default:
      xml: <InitialFilterCriteria><Priority>1</Priority><ApplicationServer><ServerName>sip:as</ServerName><ServiceInfo>a</ServiceInfo></ApplicationServer></InitialFilterCriteria>
