"""What a card and a phone make of a challenge: Milenage (TS 35.206) and the keys for ESP (TS 33.203 Annex I).

It shares no code with the core, so a mistake in either shows as a disagreement.
"""

import base64
import hmac
from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def xor(left: bytes, right: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(left, right, strict=True))


@dataclass(frozen=True)
class Answer:
    res: bytes
    ck: bytes
    ik: bytes

    def key(self, algorithm: str) -> bytes:
        """The key for an `alg` or an `ealg`, with the salt at its end where there is one."""
        return {
            "null": b"",
            "hmac-md5-96": self.ik,
            "hmac-sha-1-96": self.ik + bytes(4),
            "aes-gmac": self.ik + self.salt(0x58, b"AES_GMAC_SALT"),
            "aes-cbc": self.ck,
            "des-ede3-cbc": self.ck + self.ck[:8],
            "aes-gcm": self.ck + self.salt(0x59, b"AES_GCM_SALT"),
        }[algorithm]

    def salt(self, code: int, name: bytes) -> bytes:
        """The end of the key derivation function of TS 33.220 §B.2."""
        return hmac.digest(self.ck + self.ik, bytes([code]) + name + len(name).to_bytes(2, "big"), "sha256")[-4:]


class Usim:
    def __init__(self, k: bytes, op: bytes) -> None:
        self.k = k
        self.opc = xor(op, self.encipher(op))

    def encipher(self, block: bytes) -> bytes:
        return Cipher(algorithms.AES(self.k), modes.ECB()).encryptor().update(block)

    def output(self, block: bytes, rotation: int, constant: int, added: bytes = bytes(16)) -> bytes:
        """One of OUT1 to OUT5. The rotation is in bytes."""
        masked = xor(block, self.opc)
        rotated = xor(masked[rotation:] + masked[:rotation], constant.to_bytes(16, "big"))
        return xor(self.encipher(xor(rotated, added)), self.opc)

    def answer(self, nonce: str) -> Answer:
        """Takes RAND and AUTN as RFC 3310 §3.2 packs them. The card accepts any sequence number."""
        challenge = base64.b64decode(nonce)
        rand, concealed, amf, mac = challenge[:16], challenge[16:22], challenge[22:24], challenge[24:32]
        temp = self.encipher(xor(rand, self.opc))
        out2 = self.output(temp, 0, 1)
        sqn = xor(concealed, out2[:6])
        if self.output((sqn + amf) * 2, 8, 0, temp)[:8] != mac:
            raise ValueError("the challenge has a wrong MAC")
        return Answer(res=out2[8:], ck=self.output(temp, 4, 2), ik=self.output(temp, 8, 4))
