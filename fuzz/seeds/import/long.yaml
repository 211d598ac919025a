subscribers:
- private_identities: [{impi: a, password: p}, {impi: b, ip: dynamic}]
  implicit_sets:
  - public_identities: [tel:+1, {impu: "sip:r!.*!@b", barred: true}]
  - {private_identities: [b], public_identities: [{impu: sip:c@d, profile: e}]}
  capabilities: {mandatory: [1], optional: [2]}
  visited_networks: [v]
