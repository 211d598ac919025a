"""Makes Wireshark's table of associations from what a capture shows in clear, and the subscriber's keys.

Usage: wireshark_keys.py K OP. Each line of input has the Security-Client, Security-Server and nonce of one message,
with tabs between them. The phone is taken to offer every pair that the P-CSCF lists.
"""

import sys

from sec_agree import best
from usim import Usim

NAMES = {
    "null": "NULL",
    "aes-cbc": "AES-CBC [RFC3602]",
    "des-ede3-cbc": "TripleDES-CBC [RFC2451]",
    "aes-gcm": "AES-GCM with 16 octet ICV [RFC4106]",
    "hmac-md5-96": "HMAC-MD5-96 [RFC2403]",
    "hmac-sha-1-96": "HMAC-SHA-1-96 [RFC2404]",
}


def main() -> None:
    usim = Usim(*map(bytes.fromhex, sys.argv[1:]))
    offered = ""
    for line in sys.stdin:
        client, server, nonce = line.rstrip("\n").split("\t")
        offered = client or offered
        if not server or not nonce:
            continue
        chosen, answer = best(server), usim.answer(nonce.strip('"'))
        keys = []
        for algorithm in chosen.get("ealg", "null"), chosen["alg"]:
            key = answer.key(algorithm)
            keys += [NAMES[algorithm], f"0x{key.hex()}" if key else ""]
        for spi in [int(end[name]) for end in (best(offered), chosen) for name in ("spi-c", "spi-s")]:
            for family in "IPv4", "IPv6":
                print(",".join(f'"{field}"' for field in [family, "*", "*", f"0x{spi:08x}", *keys]))


if __name__ == "__main__":
    main()
