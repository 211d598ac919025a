"""As much of a SIP user agent as one registration and one call need, on the kernel's sockets."""

import hashlib
import re
import secrets
import select
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

DOMAIN = "ims.mnc001.mcc001.3gppnetwork.org"
TIMEOUT_SECONDS = 20
LARGEST_MESSAGE = 65535


@dataclass(frozen=True)
class Message:
    text: str
    arrived_on: socket.socket
    source_port: int

    def all(self, name: str) -> list[str]:
        return re.findall(rf"^{name}: *(.*?)\r$", self.text, re.IGNORECASE | re.MULTILINE)

    def get(self, name: str) -> str:
        return ", ".join(self.all(name))

    def uris(self, name: str) -> list[str]:
        return re.findall("<(.*?)>", self.get(name))

    def body(self) -> str:
        return self.text.partition("\r\n\r\n")[2]

    def expect(self, status: int) -> "Message":
        if not self.text.startswith(f"SIP/2.0 {status} "):
            raise ValueError(f"expected {status}:\n{self.text}")
        return self


def serialise(lines: Sequence[str], sdp: str) -> bytes:
    content = [*(["Content-Type: application/sdp"] if sdp else []), f"Content-Length: {len(sdp)}"]
    return "\r\n".join([*lines, *content, "", sdp]).encode()


def md5(data: bytes) -> str:
    return hashlib.md5(data).hexdigest()


def authorization(imsi: str, nonce: str = "", algorithm: str = "", password: bytes = b"") -> str:
    impi, uri = f"{imsi}@{DOMAIN}", f"sip:{DOMAIN}"
    line = f'Authorization: Digest username="{impi}", realm="{DOMAIN}", uri="{uri}", nonce="{nonce}"'
    if not nonce:
        return f'{line}, response=""'
    secret = md5(f"{impi}:{DOMAIN}:".encode() + password)
    response = md5(f"{secret}:{nonce}:00000001:c:auth:{md5(f'REGISTER:{uri}'.encode())}".encode())
    return f'{line}, algorithm={algorithm}, qop=auth, nc=00000001, cnonce="c", response="{response}"'


def nonce_of(challenge: Message) -> str:
    return str(re.findall(r'nonce="(.*?)"', challenge.expect(401).get("WWW-Authenticate"))[0])


class Agent:
    """It begins with one unprotected UDP socket. The link loses nothing, so it never sends a message again."""

    def __init__(self, own: str, port: int, pcscf: str, imsi: str) -> None:
        self.own, self.pcscf, self.imsi = own, pcscf, imsi
        self.family = socket.AF_INET6 if ":" in own else socket.AF_INET
        self.host, self.port = f"[{own}]" if ":" in own else own, port
        self.call_id, self.cseq = secrets.token_hex(8), 0
        # Each socket, with what has been read of its next message.
        self.sockets: dict[socket.socket, bytes] = {}
        self.outgoing = self.open(socket.SOCK_DGRAM, port)
        self.outgoing.connect((pcscf, 5060))

    def open(self, kind: socket.SocketKind, port: int) -> socket.socket:
        opened = socket.socket(self.family, kind)
        opened.settimeout(TIMEOUT_SECONDS)
        opened.bind((self.own, port))
        self.sockets[opened] = b""
        return opened

    def close(self) -> None:
        for each in self.sockets:
            each.close()

    def contact(self) -> str:
        return f"Contact: <sip:{self.host}:{self.port}>"

    def send(self, method: str, uri: str, lines: Sequence[str], sdp: str = "") -> None:
        self.cseq += method != "ACK"
        transport = "TCP" if self.outgoing.type == socket.SOCK_STREAM else "UDP"
        via = f"Via: SIP/2.0/{transport} {self.host}:{self.port};branch=z9hG4bK{secrets.token_hex(8)}"
        common = [f"{method} {uri} SIP/2.0", via, "Max-Forwards: 70", f"CSeq: {self.cseq} {method}", self.contact()]
        self.outgoing.sendall(serialise([*common, *lines], sdp))

    def register(self, lines: Sequence[str]) -> Message:
        user = f"<sip:{self.imsi}@{DOMAIN}>"
        common = [f"From: {user};tag=1", f"To: {user}", f"Call-ID: {self.call_id}", "Expires: 900", "Supported: path"]
        self.send("REGISTER", f"sip:{DOMAIN}", [*common, *lines])
        return self.final_response()

    def accept(self, request: Message, sdp: str = "") -> None:
        """Over UDP a response leaves from the client port, as requests do (TS 33.203 §7.1)."""
        names = "Via", "Record-Route", "From", "Call-ID", "CSeq"
        copied = [f"{name}: {value}" for name in names for value in request.all(name)]
        to = request.get("To") + ("" if ";tag=" in request.get("To") else ";tag=callee")
        back = request.arrived_on if request.arrived_on.type == socket.SOCK_STREAM else self.outgoing
        back.sendall(serialise(["SIP/2.0 200 OK", *copied, f"To: {to}", self.contact()], sdp))

    def final_response(self) -> Message:
        return self.wait(
            f"answer to CSeq {self.cseq}",
            lambda it: bool(re.match("SIP/2.0 [2-6]", it.text)) and it.get("CSeq").startswith(f"{self.cseq} "),
        )

    def request(self, method: str) -> Message:
        return self.wait(method, lambda it: it.text.startswith(f"{method} "))

    def wait(self, what: str, is_wanted: Callable[[Message], bool]) -> Message:
        """Passes over other messages, such as provisional responses and retransmissions."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            if (message := self.buffered() or self.read()) and is_wanted(message):
                return message
        raise TimeoutError(f"no {what} within {TIMEOUT_SECONDS} s")

    def buffered(self) -> Message | None:
        for stream, unread in self.sockets.items():
            if head := re.match(rb".*?\nContent-Length: *(\d+)(?=\r).*?\r\n\r\n", unread, re.DOTALL):
                length = head.end() + int(head[1])
                if len(unread) >= length:
                    self.sockets[stream] = unread[length:]
                    return Message(unread[:length].decode(), stream, stream.getpeername()[1])
        return None

    def read(self) -> Message | None:
        for ready in select.select(list(self.sockets), [], [], 1)[0]:
            if ready.type == socket.SOCK_DGRAM:
                data, source = ready.recvfrom(LARGEST_MESSAGE)
                return Message(data.decode(), ready, source[1])
            if ready.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                self.sockets[ready.accept()[0]] = b""
            elif data := ready.recv(LARGEST_MESSAGE):
                self.sockets[ready] += data
            else:
                raise ConnectionError("the P-CSCF has closed a connection")
        return None
