- impi: a
  password: p
  profiles:
    default:
      criteria:
      - {priority: 1, server: sip:as, default_handling: "a\n\e[2J"}
