"""A phone's four security associations (TS 33.203 §7.1), as states and policies of the kernel."""

import socket
import subprocess
from pathlib import Path

from sec_agree import Mechanism
from usim import Answer

PROTOCOLS = int(socket.IPPROTO_UDP), int(socket.IPPROTO_TCP)
INTEGRITY = {"hmac-sha-1-96": "hmac(sha1)", "hmac-md5-96": "hmac(md5)"}
ENCRYPTION = {"aes-cbc": "cbc(aes)", "des-ede3-cbc": "cbc(des3_ede)"}
SUITES = [("null", "aes-gcm"), ("aes-gmac", "null")] + [
    (alg, ealg) for alg in INTEGRITY for ealg in [*ENCRYPTION, "null"]
]


def algorithms(alg: str, ealg: str, keys: Answer) -> str:
    if ealg == "aes-gcm":
        return f"aead rfc4106(gcm(aes)) 0x{keys.key(ealg).hex()} 128"
    if alg == "aes-gmac":
        return f"aead rfc4543(gcm(aes)) 0x{keys.key(alg).hex()} 128"
    cipher = 'ecb(cipher_null) ""' if ealg == "null" else f"{ENCRYPTION[ealg]} 0x{keys.key(ealg).hex()}"
    return f"auth-trunc {INTEGRITY[alg]} 0x{keys.key(alg).hex()} 96 enc {cipher}"


def install(own: str, ue: Mechanism, peer: str, pcscf: Mechanism, keys: Answer) -> None:
    """The policies make the kernel refuse, and count, any packet between these ports that is not in its own SA."""
    lines = []
    for direction, source, sender, destination, receiver in ("out", own, ue, peer, pcscf), ("in", peer, pcscf, own, ue):
        for near, far in "cs", "sc":
            ends = f"src {source} dst {destination}"
            association = f"{ends} proto esp spi {receiver[f'spi-{far}']} mode transport"
            lines.append(f"state add {association} replay-window 32 {algorithms(pcscf['alg'], pcscf['ealg'], keys)}")
            ports = f"sport {sender[f'port-{near}']} dport {receiver[f'port-{far}']}"
            lines += [f"policy add {ends} proto {it} {ports} dir {direction} tmpl {association}" for it in PROTOCOLS]
    batch = "".join(f"xfrm {line}\n" for line in lines)
    subprocess.run(["/bin/ip", "-batch", "-"], input=batch, text=True, check=True, timeout=60)


def errors() -> dict[str, int]:
    """Every counter of this file counts a fault."""
    counters = (line.split() for line in Path("/proc/net/xfrm_stat").read_text().splitlines())
    return {name: int(count) for name, count in counters if int(count) > 0}
