"""A small VoLTE phone that shares no code with the core. It prints a line for each thing that it has done."""

import argparse
import hashlib
import itertools
import re
import secrets
import select
import socket
from collections.abc import Callable
from dataclasses import dataclass

from scapy_esp import LARGEST_PACKET, Esp
from sec_agree import best
from usim import Usim

PATIENCE_SECONDS = 30
# Each phone takes new ports, and makes its SPIs from them.
PORTS = itertools.count(20000, 2)


@dataclass(frozen=True)
class Message:
    text: str

    def all(self, name: str) -> list[str]:
        return re.findall(rf"^{name}: *(.*?)\r$", self.text, re.IGNORECASE | re.MULTILINE)

    def get(self, name: str) -> str:
        return ", ".join(self.all(name))

    def status(self) -> str:
        return self.text.split(" ")[1]


class Phone:
    def __init__(self, settings: argparse.Namespace, esp: Esp, suite: str, transport: str) -> None:
        self.settings, self.esp, self.transport = settings, esp, transport
        self.port_c = next(PORTS)
        self.port_s = self.port_c + 1
        self.host = f"[{esp.own}]" if ":" in esp.own else esp.own
        alg, ealg = suite.split("/")
        self.offer = (
            f"ipsec-3gpp; alg={alg}; ealg={ealg}; spi-c={self.port_c}; spi-s={self.port_s}; "
            f"port-c={self.port_c}; port-s={self.port_s}"
        )
        self.call_id, self.cseq = secrets.token_hex(8), 0
        self.verify, self.nonce, self.res = "", "", b""
        self.pcscf_port = 0
        self.notifications: list[Message] = []
        self.unread = b""

    def request(self, method: str, uri: str, user: str, lines: list[str], call_id: str) -> bytes:
        self.cseq += 1
        transport = self.transport.upper() if self.verify else "UDP"
        common = [
            f"{method} {uri} SIP/2.0",
            f"Via: SIP/2.0/{transport} {self.host}:{self.port_s};branch=z9hG4bK{secrets.token_hex(8)};rport",
            "Max-Forwards: 70",
            f"From: <{user}>;tag={call_id}",
            f"To: <{user}>",
            f"Call-ID: {call_id}",
            f"CSeq: {self.cseq} {method}",
            f"Contact: <sip:{self.host}:{self.port_s}>",
            "Require: sec-agree",
            "Proxy-Require: sec-agree",
        ]
        if self.verify:
            # The second header makes every protected request larger than the link carries.
            common += [f"Security-Verify: {self.verify}", f"User-Agent: scapy ({'.' * 1500})"]
        return "\r\n".join([*common, *lines, "Content-Length: 0", "", ""]).encode()

    def register_request(self, expires: int, imsi: str = "") -> bytes:
        domain = self.settings.domain
        impi, uri = f"{imsi or self.settings.imsi}@{domain}", f"sip:{domain}"
        credentials = f'Digest username="{impi}", realm="{domain}", uri="{uri}", nonce="{self.nonce}"'
        if self.nonce:
            secret = md5(f"{impi}:{domain}:".encode() + self.res)
            response = md5(f"{secret}:{self.nonce}:00000001:c:auth:{md5(f'REGISTER:{uri}'.encode())}".encode())
            credentials += f', algorithm=AKAv1-MD5, qop=auth, nc=00000001, cnonce="c", response="{response}"'
        else:
            credentials += ', response=""'
        lines = [f"Authorization: {credentials}", f"Security-Client: {self.offer}", f"Expires: {expires}"]
        return self.request("REGISTER", uri, f"sip:{impi}", [*lines, "Supported: path"], self.call_id)

    def register(self) -> Message:
        with socket.socket(self.esp.family, socket.SOCK_DGRAM) as plain:
            plain.settimeout(PATIENCE_SECONDS)
            plain.sendto(self.register_request(600), (self.esp.peer, self.settings.port))
            challenge = Message(plain.recv(LARGEST_PACKET).decode())
        if challenge.status() != "401":
            raise ValueError(f"no challenge:\n{challenge.text}")
        [self.nonce] = re.findall(r'nonce="(.*?)"', challenge.get("WWW-Authenticate"))
        answer = Usim(self.settings.k, self.settings.op).answer(self.nonce)
        self.verify, self.res = challenge.get("Security-Server"), answer.res
        chosen = best(self.verify)
        self.esp.install(best(self.offer), chosen, answer)
        self.pcscf_port = int(chosen["port-s"])
        self.connect(int(chosen["port-c"]))
        return self.exchange(self.register_request(600))

    def connect(self, pcscf_client_port: int) -> None:
        """TS 33.203 §7.1: over UDP each pair of ports serves one direction."""
        kind = socket.SOCK_STREAM if self.transport == "tcp" else socket.SOCK_DGRAM
        self.outgoing = self.incoming = self.esp.protected_socket(kind, self.port_c)
        self.outgoing.settimeout(PATIENCE_SECONDS)
        self.outgoing.connect((self.esp.peer, self.pcscf_port))
        if kind == socket.SOCK_DGRAM:
            self.incoming = self.esp.protected_socket(kind, self.port_s)
            self.incoming.connect((self.esp.peer, pcscf_client_port))

    def subscribe(self, registered: Message) -> Message:
        user = re.findall("<(.*?)>", registered.get("P-Associated-URI"))[0]
        pcscf = f"[{self.esp.peer}]" if ":" in self.esp.peer else self.esp.peer
        route = f"Route: <sip:{pcscf}:{self.pcscf_port};lr>, {registered.get('Service-Route')}"
        lines = [route, "Event: reg", "Expires: 600"]
        return self.exchange(self.request("SUBSCRIBE", user, user, lines, secrets.token_hex(8)))

    def exchange(self, request: bytes) -> Message:
        """The final response. An answer to any other request is an error."""
        self.outgoing.sendall(request)
        while (response := self.serve()) is None or response.status() < "200":
            pass
        if response.get("CSeq") != Message(request.decode()).get("CSeq"):
            raise ValueError(f"an answer that nothing waits for:\n{response.text}")
        return response

    def await_notification(self, state: str) -> None:
        while not any(each.get("Subscription-State").startswith(state) for each in self.notifications):
            if response := self.serve():
                raise ValueError(f"an answer that nothing waits for:\n{response.text}")

    def serve(self) -> Message | None:
        """Gives the next message if it is a response, and answers it if it is a NOTIFY."""
        message = self.read()
        if not message.text.startswith("NOTIFY "):
            return message
        copied = [
            f"{name}: {value}" for name in ("Via", "From", "To", "Call-ID", "CSeq") for value in message.all(name)
        ]
        self.outgoing.sendall("\r\n".join(["SIP/2.0 200 OK", *copied, "Content-Length: 0", "", ""]).encode())
        self.notifications.append(message)
        return None

    def read(self) -> Message:
        while True:
            head, end, _ = self.unread.partition(b"\r\n\r\n")
            if end:
                length = len(head + end) + int(Message((head + end).decode()).get("Content-Length"))
                if len(self.unread) >= length:
                    message, self.unread = self.unread[:length], self.unread[length:]
                    return Message(message.decode())
            if not select.select([self.incoming], [], [], PATIENCE_SECONDS)[0]:
                raise TimeoutError("the P-CSCF is silent")
            if not (more := self.incoming.recv(LARGEST_PACKET)):
                raise ConnectionError("the P-CSCF has closed the connection")
            self.unread += more


def md5(data: bytes) -> str:
    return hashlib.md5(data).hexdigest()


def live(settings: argparse.Namespace, esp: Esp) -> None:
    """Registers, subscribes and deregisters, with each pair and each transport."""
    for suite, transport in itertools.product(settings.suites, ["udp", "tcp"]):
        phone = Phone(settings, esp, suite, transport)
        registered = phone.register()
        subscribed = phone.subscribe(registered)
        phone.await_notification("active")
        deregistered = phone.exchange(phone.register_request(0))
        phone.await_notification("terminated")
        print(suite, transport, registered.status(), subscribed.status(), deregistered.status())


def misbehave(settings: argparse.Namespace, esp: Esp) -> None:
    """Sends a deregistration spoilt in each way. A sound refresh follows each, and must be the only thing answered."""
    phone = Phone(settings, esp, settings.suites[0], "udp")
    print("registered", phone.register().status())

    def sealed(port: int = phone.pcscf_port) -> bytes:
        return esp.seal_datagram(phone.port_c, port, phone.register_request(0))

    def flipped(packet: bytes, at: int) -> bytes:
        return packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :]

    with socket.socket(esp.family, socket.SOCK_DGRAM) as plain:
        faults: dict[str, Callable[[], object]] = {
            "replayed": lambda: esp.send(esp.last_sent),
            "forged": lambda: esp.send(flipped(sealed(), 100)),
            "truncated": lambda: esp.send(sealed()[:20]),
            "unknown_spi": lambda: esp.send(flipped(sealed(), 0)),
            "wrong_port": lambda: esp.send(sealed(settings.port)),
            "unprotected": lambda: plain.sendto(phone.register_request(0), (esp.peer, phone.pcscf_port)),
        }
        for name, send in faults.items():
            send()
            print(name, phone.exchange(phone.register_request(600)).status())
    print("other_identity", phone.exchange(phone.register_request(0, settings.other_imsi)).status())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("story", choices=["live", "misbehave"])
    for name in "own", "pcscf", "domain", "imsi":
        parser.add_argument(f"--{name}", required=True)
    for name in "k", "op":
        parser.add_argument(f"--{name}", required=True, type=bytes.fromhex)
    parser.add_argument("--port", required=True, type=int, help="the P-CSCF's unprotected port")
    parser.add_argument("--suites", required=True, nargs="+", metavar="ALG/EALG")
    parser.add_argument("--other-imsi", default="", help="whom a misbehaving phone tries to deregister")
    settings = parser.parse_args()
    {"live": live, "misbehave": misbehave}[settings.story](settings, Esp(settings.own, settings.pcscf))


if __name__ == "__main__":
    main()
