#!/usr/bin/env python3
"""Answers Kamailio's Cx over Diameter as cheaply as it can: responder.py ADDRESS PORT PASSWORD. Every user exists."""

import hashlib
import selectors
import socket
import struct
import sys

TGPP, CX, REALM = 10415, 16777216, b"ims.test"
CER, DWR, DPR, UAR, SAR, MAR = 257, 280, 282, 300, 301, 303
PROFILE = (
    b"<IMSSubscription><PrivateID>%s</PrivateID><ServiceProfile><PublicIdentity>"
    b"<Identity>%s</Identity></PublicIdentity></ServiceProfile></IMSSubscription>"
)
# Milenage of rig.K and rig.OPC, with SQN 32 and AMF 8000. Each phone registers once, so one vector serves them all.
RAND_AUTN = bytes.fromhex("23553cbe9637a89d218ae64dae47bf35 898c14ce6b668000e48dd2c92fe30712")
RES = bytes.fromhex("3b6c0c9ba127db96")
CK, IK = bytes.fromhex("c04f5fdef28794f12e124bc69648b5ca"), bytes.fromhex("3c97d3ff5f7900816515a40356548689")


def avp(code: int, data: bytes | int, vendor: int = 0) -> bytes:
    if isinstance(data, int):
        data = data.to_bytes(4, "big")
    if vendor:
        head = struct.pack("!III", code, 0xC0000000 | len(data) + 12, vendor)
    else:
        head = struct.pack("!II", code, 0x40000000 | len(data) + 8)
    return head + data + bytes(-len(data) % 4)


def parse(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at < len(data):
        code, word = struct.unpack_from("!II", data, at)
        size = max(word & 0xFFFFFF, 8)
        found[code] = data[at + (12 if word >> 31 else 8) : at + size]
        at += size + 3 & ~3
    return found


ORIGIN = avp(264, b"hss.ims.test") + avp(296, REALM)
APPLICATION = avp(260, avp(266, TGPP) + avp(258, CX))
SUCCESS, COMMON = avp(268, 2001), APPLICATION + avp(277, 1) + ORIGIN
FIRST_REGISTRATION = avp(297, avp(266, TGPP) + avp(298, 2001)) + avp(603, avp(604, 0, TGPP), TGPP)
SUBSEQUENT_REGISTRATION = avp(297, avp(266, TGPP) + avp(298, 2002))
AKA = b"Digest-AKAv1-MD5"
AKA_ITEM = b"".join(
    avp(code, data, TGPP) for code, data in {608: AKA, 609: RAND_AUTN, 610: RES, 625: CK, 626: IK}.items()
)


class Responder:
    def __init__(self, password: bytes) -> None:
        self.password = password
        self.serving: dict[bytes, bytes] = {}

    def item(self, scheme: bytes, impi: bytes) -> bytes:
        if scheme == AKA:
            return AKA_ITEM
        ha1 = hashlib.md5(b":".join([impi, REALM, self.password])).hexdigest().encode()
        return avp(608, scheme, TGPP) + avp(635, avp(104, REALM) + avp(110, b"auth") + avp(121, ha1), TGPP)

    def decide(self, command: int, avps: dict[int, bytes]) -> bytes:
        impi = avps.get(1, b"")
        if command == UAR:
            server = self.serving.get(impi)
            return SUBSEQUENT_REGISTRATION + avp(602, server, TGPP) if server else FIRST_REGISTRATION
        if command == MAR:
            self.serving[impi] = avps[602]
            item = avp(612, self.item(parse(avps[612])[608], impi), TGPP)
            return SUCCESS + avp(1, impi) + avp(601, avps[601], TGPP) + avp(607, 1, TGPP) + item
        if command == SAR:
            return SUCCESS + avp(1, impi) + avp(606, PROFILE % (impi, avps.get(601, b"")), TGPP)
        return avp(268, 5012)

    def answer(self, request: bytes) -> bytes:
        command, avps = int.from_bytes(request[5:8], "big"), parse(request[20:])
        if command == CER:
            body = SUCCESS + ORIGIN + avp(257, b"\0\1\x7f\0\0\1") + avp(266, 0) + avp(269, b"responder")
            body += avp(265, TGPP) + APPLICATION
        elif command in (DWR, DPR):
            body = SUCCESS + ORIGIN
        else:
            body = avp(263, avps[263]) + COMMON + self.decide(command, avps)
        return struct.pack("!IB", 1 << 24 | len(body) + 20, request[4] & 0x40) + request[5:20] + body

    def serve(self, peer: socket.socket, pending: bytearray) -> None:
        if not (data := peer.recv(65536)):
            raise ConnectionError
        pending += data
        answers = []
        while len(pending) >= (size := max(int.from_bytes(pending[1:4], "big"), 20)):
            if pending[4] & 0x80:
                answers.append(self.answer(bytes(pending[:size])))
            del pending[:size]
        peer.sendall(b"".join(answers))


def main() -> None:
    address, port, password = sys.argv[1:]
    responder, poller = Responder(password.encode()), selectors.DefaultSelector()
    listener = socket.create_server((address, int(port)))
    poller.register(listener, selectors.EVENT_READ)
    print("ready", flush=True)
    while True:
        for key, _ in poller.select():
            if key.data is None:
                peer = listener.accept()[0]
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                poller.register(peer, selectors.EVENT_READ, (peer, bytearray()))
                continue
            try:
                responder.serve(*key.data)
            except ConnectionError:
                poller.unregister(key.fileobj)
                key.data[0].close()


if __name__ == "__main__":
    main()
