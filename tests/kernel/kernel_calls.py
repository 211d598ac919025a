"""Runs in the guest. A handset registers over IPsec in each way, and a softphone calls it with a large INVITE."""

import itertools
import secrets
import socket
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import xfrm
from agent import DOMAIN, Agent, Message, authorization, nonce_of
from sec_agree import best
from usim import Usim

# As in subscribers.csv.
CARD = Usim(k=b"0123456789abcdef", op=b"fedcba9876543210")
# The P-CSCF, the handset and the softphone.
NETWORKS = [("192.0.2.1", "192.0.2.2", "192.0.2.3"), ("2001:db8::1", "2001:db8::2", "2001:db8::3")]
# Each handset takes new ports, and makes its SPIs from them. No SA is removed, so a late packet is no error.
PORTS = itertools.count(20000, 2)
# Linux's socket options, which Python does not name.
IP_MINTTL, IPV6_MINHOPCOUNT = 21, 73


class Habit(Enum):
    USES_TCP = "uses TCP"
    LISTENS = "uses UDP, listens on TCP"
    REFUSES = "uses UDP, refuses TCP"
    DROPS = "uses UDP, drops TCP"


# The kernel's counters that show that the P-CSCF has tried TCP first.
TRIED_TCP = {Habit.REFUSES: ("snmp", "OutRsts"), Habit.DROPS: ("netstat", "TCPMinTTLDrop")}


@dataclass(frozen=True)
class Handset:
    agent: Agent
    habit: Habit
    pcscf_client_port: int


def counter(file: str, name: str) -> int:
    lines = [line.split() for line in Path("/proc/net", file).read_text().splitlines()]
    [count] = [values[names.index(name)] for names, values in itertools.pairwise(lines) if name in names]
    return int(count)


def register_handset(own: str, pcscf: str, alg: str, ealg: str, habit: Habit) -> Handset:
    port_c = next(PORTS)
    port_s = port_c + 1
    agent = Agent(own, port_c + 10000, pcscf, "001010000000001")
    offer = f"ipsec-3gpp;alg={alg};ealg={ealg};spi-c={port_c};spi-s={port_s};port-c={port_c};port-s={port_s}"
    agreement = [f"Security-Client: {offer}", "Require: sec-agree", "Proxy-Require: sec-agree"]
    challenge = agent.register([*agreement, authorization(agent.imsi)])
    nonce, server = nonce_of(challenge), challenge.get("Security-Server")
    keys, chosen = CARD.answer(nonce), best(server)
    if (chosen["alg"], chosen["ealg"]) != (alg, ealg):
        raise ValueError(f"the P-CSCF chose {server}")
    xfrm.install(own, best(offer), pcscf, chosen, keys)

    agent.port = port_s
    agent.open(socket.SOCK_DGRAM, port_s)
    if habit != Habit.REFUSES:
        listener = agent.open(socket.SOCK_STREAM, port_s)
        if habit == Habit.DROPS:
            # No SYN has so high a hop limit, and the kernel drops the others without an answer.
            level, option = (socket.IPPROTO_IPV6, IPV6_MINHOPCOUNT) if ":" in own else (socket.IPPROTO_IP, IP_MINTTL)
            listener.setsockopt(level, option, 255)
        listener.listen()
    agent.outgoing = agent.open(socket.SOCK_STREAM if habit == Habit.USES_TCP else socket.SOCK_DGRAM, port_c)
    agent.outgoing.connect((pcscf, int(chosen["port-s"])))
    credentials = authorization(agent.imsi, nonce, "AKAv1-MD5", keys.res)
    agent.register([*agreement, f"Security-Verify: {server}", credentials]).expect(200)
    return Handset(agent, habit, int(chosen["port-c"]))


def large_sdp() -> str:
    """Several times what the link carries in one packet."""
    padding = "".join(f"a=x-padding:{secrets.token_hex(32)}\r\n" for _ in range(40))
    return f"v=0\r\no=- 1 1 IN IP4 192.0.2.9\r\ns=-\r\nc=IN IP4 192.0.2.9\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\n{padding}"


def check_arrival(invite: Message, handset: Handset) -> str:
    transport = "TCP" if invite.arrived_on.type == socket.SOCK_STREAM else "UDP"
    if transport != ("UDP" if handset.habit in TRIED_TCP else "TCP"):
        raise ValueError(f"the INVITE came by {transport}")
    if not invite.get("Via").startswith(f"SIP/2.0/{transport} "):
        raise ValueError(f"the INVITE came by {transport}, with Via: {invite.all('Via')[0]}")
    ports = invite.source_port, invite.arrived_on.getsockname()[1]
    is_own_connection = handset.habit == Habit.USES_TCP and invite.arrived_on is handset.agent.outgoing
    if ports != (handset.pcscf_client_port, handset.agent.port) and not is_own_connection:
        raise ValueError(f"the INVITE did not come from port_pc to port_us, but between {ports}")
    return f"{len(invite.text)} bytes by {transport}"


def call(caller: Agent, handset: Handset) -> str:
    callee, offer, answer = handset.agent, large_sdp(), large_sdp()
    evidence = TRIED_TCP.get(handset.habit)
    before = counter(*evidence) if evidence else 0
    dialog = [f"From: <sip:+15555550102@{DOMAIN}>;tag=caller", f"Call-ID: {secrets.token_hex(8)}"]
    caller.send("INVITE", "tel:+15555550101", [*dialog, "To: <tel:+15555550101>"], offer)
    invite = callee.request("INVITE")
    arrival = check_arrival(invite, handset)
    if evidence and counter(*evidence) == before:
        raise ValueError("the P-CSCF did not try TCP first")
    callee.accept(invite, answer)
    ok = caller.final_response().expect(200)
    if (invite.body(), ok.body()) != (offer, answer):
        raise ValueError("a body was changed on its way")

    dialog += [f"To: {ok.get('To')}", *(f"Route: <{hop}>" for hop in reversed(ok.uris("Record-Route")))]
    caller.send("ACK", ok.uris("Contact")[0], dialog)
    callee.request("ACK")
    caller.send("BYE", ok.uris("Contact")[0], dialog)
    callee.accept(callee.request("BYE"))
    caller.final_response().expect(200)
    return arrival


def main() -> None:
    passed = 0
    for pcscf, own, other in NETWORKS:
        caller = Agent(other, 5060, pcscf, "001010000000002")
        caller.register([authorization(caller.imsi, nonce_of(caller.register([])), "MD5", b"wonderland")]).expect(200)
        for (alg, ealg), habit in itertools.product(xfrm.SUITES, Habit):
            print(f"{own:12} {f'{alg}/{ealg}':27} {habit.value:25}", end=" ")
            try:
                handset = register_handset(own, pcscf, alg, ealg, habit)
                print(call(caller, handset))
            finally:
                if errors := xfrm.errors():
                    raise ValueError(f"the kernel has counted {errors}")
            handset.agent.close()
            passed += 1
    print(f"All {passed} calls passed, with no xfrm error.")


if __name__ == "__main__":
    main()
