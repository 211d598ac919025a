- impi: a
  password: p
  profiles:
    default:
      criteria:
      - {priority: 1, server: sip:as, service_info: "a\tb", all_of: [[{method: REGISTER, registration: initial}]]}
