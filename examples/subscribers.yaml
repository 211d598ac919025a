# Made-up subscribers for the default domain. docs/guides/subscribers.md explains every key.
subscribers:
  # The short form has the columns of a CSV row.
  - imsi: 001010000000011
    msisdn: +15555550111
    k: 2c3d4e5f60718293a4b5c6d7e8f90a1b
    op: c1d2e3f405162738495a6b7c8d9eafb0

  - impi: carol
    password: evergreen

  # The long form: a handset and a desk phone share a number, and the desk phone has an address of its own too.
  - private_identities:
      - impi: 001010000000012
        k: 3e4f5061728394a5b6c7d8e9fa0b1c2d
        opc: d3e4f5061728394a5b6c7d8e9fa0b1c2
      - impi: dave-desk
        password: switchboard
    implicit_sets:
      - public_identities:
          - sip:+15555550112@ims.mnc001.mcc001.3gppnetwork.org
          - tel:+15555550112
          - impu: sip:001010000000012@ims.mnc001.mcc001.3gppnetwork.org
            barred: true
      - private_identities: [dave-desk]
        public_identities:
          - impu: sip:reception@ims.mnc001.mcc001.3gppnetwork.org
            profile: office
    capabilities:
      optional: [1]
    visited_networks: [ims.mnc002.mcc001.3gppnetwork.org]
    # Calls to the reception go through an application server, and go on if that fails.
    profiles:
      office:
        criteria:
          - priority: 10
            server: sip:attendant.example
            default_handling: continue
            all_of:
              - [{method: INVITE}]
              - [{session_case: terminating_registered}, {session_case: terminating_unregistered}]
