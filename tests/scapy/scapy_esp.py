"""ESP in transport mode for the kernel's own UDP and TCP, on a kernel that has none.

Protected sockets are tied to a TUN device. Scapy seals what they send and opens what they are to receive. So the core
meets the TCP of an Android handset, inside an ESP that others wrote. Run it only in a network namespace of its own.
"""

# mypy: allow-untyped-calls

import fcntl
import os
import select
import socket
import struct
import subprocess
import threading
from pathlib import Path

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.ipsec import ESP, SecurityAssociation
from scapy.packet import Packet, Raw
from sec_agree import Mechanism
from usim import Answer

DEVICE = "protected"
TUNSETIFF = 0x400454CA
IFF_TUN_WITHOUT_INFO = 0x1001
LARGEST_PACKET = 65535
CIPHERS = {"null": "NULL", "aes-cbc": "AES-CBC", "des-ede3-cbc": "3DES", "aes-gcm": "AES-GCM"}
MACS = {"null": "NULL", "hmac-md5-96": "HMAC-MD5-96", "hmac-sha-1-96": "HMAC-SHA1-96"}


def association(spi: str, chosen: Mechanism, answer: Answer) -> SecurityAssociation:
    alg, ealg = chosen["alg"], chosen.get("ealg", "null")
    if alg == "aes-gmac":
        # RFC 4543 files GMAC under encryption.
        return SecurityAssociation(ESP, int(spi), crypt_algo="AES-NULL-GMAC", crypt_key=answer.key(alg))
    return SecurityAssociation(
        ESP,
        int(spi),
        crypt_algo=CIPHERS[ealg],
        crypt_key=answer.key(ealg),
        auth_algo=MACS[alg],
        auth_key=answer.key(alg),
    )


class Esp:
    def __init__(self, own: str, peer: str) -> None:
        self.own, self.peer = own, peer
        self.family = socket.AF_INET6 if ":" in own else socket.AF_INET
        self.header = IPv6 if ":" in own else IP
        self.by_own_port: dict[int, SecurityAssociation] = {}
        self.by_own_spi: dict[int, SecurityAssociation] = {}
        self.last_sent = b""
        self.raw = socket.socket(self.family, socket.SOCK_RAW, socket.IPPROTO_ESP)
        self.raw.bind((own, 0))
        self.tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.tun, TUNSETIFF, struct.pack("16sH22x", DEVICE.encode(), IFF_TUN_WITHOUT_INFO))
        # In transport mode it is the sealed packet that is cut into fragments, never what is inside.
        subprocess.run(["ip", "link", "set", DEVICE, "mtu", "60000", "up"], check=True)
        subprocess.run(
            ["ip", "route", "add", "::/0" if ":" in own else "0/0", "dev", DEVICE, "metric", "9999"], check=True
        )
        for interface in "all", DEVICE:
            Path(f"/proc/sys/net/ipv4/conf/{interface}/rp_filter").write_text("0")
        threading.Thread(target=self.pump, daemon=True).start()

    def install(self, own: Mechanism, chosen: Mechanism, answer: Answer) -> None:
        for mine, theirs in ("c", "s"), ("s", "c"):
            self.by_own_port[int(own[f"port-{mine}"])] = association(chosen[f"spi-{theirs}"], chosen, answer)
            self.by_own_spi[int(own[f"spi-{mine}"])] = association(own[f"spi-{mine}"], chosen, answer)

    def protected_socket(self, kind: socket.SocketKind, port: int) -> socket.socket:
        opened = socket.socket(self.family, kind)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, DEVICE.encode())
        opened.bind((self.own, port))
        return opened

    def seal_datagram(self, source: int, destination: int, payload: bytes) -> bytes:
        packet = self.header(src=self.own, dst=self.peer) / UDP(sport=source, dport=destination) / Raw(payload)
        return self.seal(self.header(bytes(packet)))

    def seal(self, packet: Packet) -> bytes:
        return bytes(self.by_own_port[packet.sport].encrypt(packet)[ESP])

    def send(self, sealed: bytes) -> None:
        self.last_sent = sealed
        self.raw.sendto(sealed, (self.peer, 0))

    def pump(self) -> None:
        while True:
            ready, _, _ = select.select([self.tun, self.raw.fileno()], [], [])
            if self.tun in ready:
                self.carry_out(os.read(self.tun, LARGEST_PACKET))
            if self.raw.fileno() in ready:
                self.carry_in(self.raw.recv(LARGEST_PACKET))

    def carry_out(self, plain: bytes) -> None:
        packet = IP(plain) if plain[0] >> 4 == 4 else IPv6(plain)
        # The kernel also tries its neighbour discovery on the device.
        if packet.dst == self.peer and isinstance(packet.payload, (UDP, TCP)):
            self.send(self.seal(packet))

    def carry_in(self, received: bytes) -> None:
        # Only for IPv4 does a raw socket give the IP header.
        if self.family == socket.AF_INET6:
            received = bytes(IPv6(src=self.peer, dst=self.own, nh=socket.IPPROTO_ESP) / Raw(received))
        packet = self.header(received)
        # A wrong ICV raises here, and the kernel checks the checksum inside.
        os.write(self.tun, bytes(self.by_own_spi[packet[ESP].spi].decrypt(packet)))
