#!/usr/bin/env python3
"""Set up and end calls through `ims dev --split` at a steady rate, and see what they cost and what they leave behind.

SIPp plays registered callers and callees, each at a loopback address of its own. The exit status is 0 only if no call
failed, the rate was kept, and once the transactions have aged out Redis holds the same keys as before and no process
has grown by more than --tolerance.
"""

import argparse
import csv
import hashlib
import ipaddress
import json
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rig import (
    DOMAIN,
    PASSWORD,
    Split,
    build,
    cpu_nanoseconds,
    free_port,
    positive,
    resident_bytes,
    work_folder,
)

HERE = Path(__file__).resolve().parent
MIB = 1 << 20
# A transaction lasts for 64 × T1, an idle endpoint sweeps as often, and then the allocator gives the pages back.
AGEING_SECONDS = 32 + 32 + 8
# A few calls load the code and open the connections that stay.
WARM_CALLS, WARM_RATE = 100, 50
# SIPp opens a socket for each phone, and may have only 1024.
MAX_PAIRS = 900
# The share of --rate that must be reached.
KEPT_RATE = 0.98


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=positive, default=500, help="calls a second (default: %(default)s)")
    parser.add_argument("--seconds", type=positive, default=40, help="of load (default: %(default)s)")
    parser.add_argument("--hold", type=positive, default=1000, help="milliseconds in a call (default: %(default)s)")
    parser.add_argument("--pairs", type=positive, default=500, help="of caller and callee (default: %(default)s)")
    parser.add_argument("--tolerance", type=positive, default=5, help="MiB for each process (default: %(default)s)")
    parser.add_argument("--scscf-replicas", type=positive, default=1, help="default: %(default)s")
    parser.add_argument("--ims", type=Path, help="the binary to measure (default: run deploy/build-guided)")
    parser.add_argument("--json", action="store_true", help="print JSON")
    options = parser.parse_args()
    if options.pairs > MAX_PAIRS:
        parser.error(f"--pairs is at most {MAX_PAIRS}")
    return options


@dataclass(frozen=True)
class Phone:
    user: str
    address: str
    port: int

    def register(self, pcscf: tuple[str, int]) -> str:
        """Registers from the port that SIPp takes afterwards, and gives the Service-Route."""
        with socket.socket(type=socket.SOCK_DGRAM) as line:
            line.bind((self.address, self.port))
            line.connect(pcscf)
            line.settimeout(10)
            challenge = dict(re.findall(r'(realm|nonce)="([^"]*)"', self.ask(line, 1, "", 401)))
            realm, nonce, name, uri = challenge["realm"], challenge["nonce"], f"{self.user}@{DOMAIN}", f"sip:{DOMAIN}"
            proof = md5(md5(name, realm, PASSWORD), nonce, "00000001", "bench", "auth", md5("REGISTER", uri))
            authorization = (
                f'Authorization: Digest username="{name}", realm="{realm}", nonce="{nonce}", uri="{uri}", '
                f'response="{proof}", algorithm=MD5, qop=auth, nc=00000001, cnonce="bench"\r\n'
            )
            return ", ".join(re.findall(r"^Service-Route: (.*)\r", self.ask(line, 2, authorization, 200), re.MULTILINE))

    def ask(self, line: socket.socket, cseq: int, authorization: str, status: int) -> str:
        at, identity = f"{self.address}:{self.port}", f"<sip:{self.user}@{DOMAIN}>"
        line.send(
            f"REGISTER sip:{DOMAIN} SIP/2.0\r\nVia: SIP/2.0/UDP {at};rport;branch=z9hG4bK{self.user}.{cseq}\r\n"
            f"Max-Forwards: 70\r\nFrom: {identity};tag=1\r\nTo: {identity}\r\nCall-ID: {self.user}\r\n"
            f"CSeq: {cseq} REGISTER\r\nContact: <sip:{self.user}@{at}>\r\nExpires: 600000\r\nSupported: path\r\n"
            f"{authorization}Content-Length: 0\r\n\r\n".encode()
        )
        answer = line.recv(65535).decode()
        if not answer.startswith(f"SIP/2.0 {status} "):
            sys.exit(f"{self.user} could not register:\n{answer}")
        return answer


def md5(*parts: str) -> str:
    return hashlib.md5(":".join(parts).encode()).hexdigest()


def phones(group: int, count: int) -> list[Phone]:
    """Without IPsec the P-CSCF knows a phone by its address."""
    first, port = ipaddress.ip_address(f"127.{group}.0.1"), free_port()
    return [Phone(f"00101{group}{n:09}", str(first + n), port) for n in range(count)]


class Load:
    """Registered phones, and the two SIPps that play them."""

    def __init__(self, work: Path, pcscf: str, callers: list[Phone], callees: list[Phone], hold: int) -> None:
        self.work, self.pcscf, self.hold = work, pcscf, hold
        self.first = {"caller": callers[0], "callee": callees[0]}
        host, port = pcscf.split(":")
        routes = {phone: phone.register((host, int(port))) for phone in callers + callees}
        # SIPp divides a line at each semicolon, so the route's parameters become fields of their own.
        rows = [f"{one.address};{one.user};{other.user};{routes[one]}\n" for one, other in zip(callers, callees)]
        route = ";".join(f"[field{3 + n}]" for n in range(routes[callers[0]].count(";") + 1))
        (work / "caller.csv").write_text("SEQUENTIAL\n" + "".join(rows))
        (work / "callee.csv").write_text("SEQUENTIAL\n" + "".join(f"{phone.address}\n" for phone in callees))
        for side in self.first:
            (work / f"{side}.xml").write_text((HERE / f"{side}.xml").read_text().replace("[service_route]", route))

    def start(self, stack: ExitStack, side: str, *flags: str) -> subprocess.Popen[bytes]:
        phone = self.first[side]
        command = ["sipp", "-sf", f"{side}.xml", "-inf", f"{side}.csv", "-t", "ui", "-ip_field", "0", "-nostdin"]
        command += ["-i", phone.address, "-p", str(phone.port), "-ci", "127.0.0.1", "-max_socket", str(MAX_PAIRS + 1)]
        command += ["-key", "domain", DOMAIN, "-key", "port", str(phone.port)]
        command += ["-recv_timeout", str(32000 + self.hold), "-buff_size", str(4 * MIB)]
        command += ["-trace_stat", "-stf", f"{side}.stat", "-trace_err", "-error_file", f"{side}.errors", *flags]
        log = stack.enter_context((self.work / f"{side}.log").open("w"))
        sipp = stack.enter_context(subprocess.Popen(command, cwd=self.work, stdout=log, stderr=log))
        stack.callback(sipp.kill)
        return sipp

    def await_callees(self, sipp: subprocess.Popen[bytes]) -> None:
        """SIPp writes its statistics file once it has opened its sockets."""
        deadline, stat = time.monotonic() + 30, self.work / "callee.stat"
        while not (stat.exists() and stat.stat().st_size):
            if sipp.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"the callees did not start:\n{(self.work / 'callee.log').read_text()[-2000:]}")
            time.sleep(0.1)

    def run(self, calls: int, rate: int) -> dict[str, Any]:
        for old in [*self.work.glob("*.stat"), *self.work.glob("*_rtt.csv")]:
            old.unlink()
        with ExitStack() as stack:
            limits = ["-m", str(calls), "-l", str(calls), "-timeout", f"{calls // rate + self.hold // 1000 + 90}s"]
            # A repeated 200 brings a second ACK, which is no failure.
            callee = self.start(stack, "callee", *limits, "-default_behaviors", "all,-abortunexp")
            self.await_callees(callee)
            pace = ["-r", str(rate), "-d", str(self.hold), "-trace_rtt", "-rtt_freq", "1"]
            self.start(stack, "caller", self.pcscf, *limits, *pace).wait()
            try:
                callee.wait(10)
            except subprocess.TimeoutExpired:
                callee.terminate()
                callee.wait(10)
        totals = [self.totals(side) for side in self.first]
        ok = min(int(side["SuccessfulCall(C)"]) for side in totals)
        if ok < calls:
            for errors in self.work.glob("*.errors"):
                print(f"{errors.name}:\n{errors.read_text(errors='replace')[:3000]}", file=sys.stderr)
        retransmissions = sum(int(side["Retransmissions(C)"]) for side in totals)
        return {"ok": ok, "failed": calls - ok, "retransmissions": retransmissions} | self.timing()

    def totals(self, side: str) -> dict[str, str]:
        rows = table(self.work / f"{side}.stat")
        if not rows:
            sys.exit(f"the {side}s gave no result:\n{(self.work / f'{side}.log').read_text()[-2000:]}")
        return rows[-1]

    def timing(self) -> dict[str, Any]:
        """The rate at which calls were answered, and the time from INVITE to 200."""
        rows = [row for path in self.work.glob("*_rtt.csv") for row in table(path)]
        answered, times = (sorted(float(row[name]) for row in rows) for name in ("Date_ms", "response_time_ms"))
        if len(rows) < 2:
            sys.exit("fewer than two calls were answered")
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1}
        return {
            "achieved": round(1000 * (len(rows) - 1) / max(answered[-1] - answered[0], 1), 1),
            "setup_ms": {name: round(times[int(share * (len(times) - 1))], 1) for name, share in shares.items()},
        }


def table(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines(), delimiter=";")) if path.exists() else []


def measure(options: argparse.Namespace, ims: Path) -> dict[str, Any]:
    with ExitStack() as stack:
        work = work_folder(stack)
        callers, callees = phones(1, options.pairs), phones(2, options.pairs)
        rows = (f"{phone.user},{PASSWORD},md5\n" for phone in callers + callees)
        (work / "subscribers.csv").write_text("imsi,password,digest\n" + "".join(rows))
        flags = [f"--scscf-replicas={options.scscf_replicas}", "--subscribers=subscribers.csv"]
        core = Split(stack, ims, work, flags)
        pids = core.pids | {"redis": core.redis.pid}

        load = Load(work, core.sip, callers, callees, options.hold)
        if load.run(WARM_CALLS, WARM_RATE)["failed"]:
            sys.exit("calls failed while warming up")
        time.sleep(AGEING_SECONDS)
        keys_before = set(core.redis.ask("--scan").splitlines())
        before = {name: (cpu_nanoseconds(pid), resident_bytes(pid)) for name, pid in pids.items()}
        calls = options.rate * options.seconds
        result = load.run(calls, options.rate)
        loaded = {name: resident_bytes(pid) for name, pid in pids.items()}
        time.sleep(AGEING_SECONDS)
        # The CPU includes the ageing out, which is part of what a call costs.
        processes = {
            name: {
                "cpu_us": round((cpu_nanoseconds(pid) - before[name][0]) / calls / 1000),
                "before": before[name][1],
                "loaded": loaded[name],
                "after": resident_bytes(pid),
            }
            for name, pid in pids.items()
        }
        keys_after = set(core.redis.ask("--scan").splitlines())
        store = {
            "keys": len(keys_before),
            "new": sorted(keys_after - keys_before),
            "lost": sorted(keys_before - keys_after),
        }
        return {"offered": options.rate} | result | {"processes": processes, "store": store}


def faults(result: dict[str, Any], tolerance: int) -> list[str]:
    found = [f"{result['failed']} calls failed"] if result["failed"] else []
    if result["achieved"] < KEPT_RATE * result["offered"]:
        found.append("the rate was not kept")
    for kind in ("new", "lost"):
        if changed := result["store"][kind]:
            found.append(f"Redis has {len(changed)} {kind} keys, such as {changed[0]}")
    for name, row in result["processes"].items():
        if row["after"] - row["before"] > tolerance * MIB:
            found.append(f"{name} has grown by more than {tolerance} MiB")
    return found


def print_table(result: dict[str, Any]) -> None:
    print("{achieved} calls a second of {offered} offered".format(**result))
    print("{ok} set up and ended, {failed} failed, {retransmissions} retransmissions".format(**result))
    print("INVITE to 200: p50 {p50} ms, p90 {p90} ms, p99 {p99} ms, max {max} ms".format(**result["setup_ms"]))
    print("\nprocess   CPU per call   resident MiB: before   loaded    after")
    for name, row in result["processes"].items():
        before, loaded, after = (row[when] / MIB for when in ("before", "loaded", "after"))
        print(f"{name:<9} {row['cpu_us']:>9} µs {before:>22.1f} {loaded:>8.1f} {after:>8.1f}")
    print(f"{'total':<9} {sum(row['cpu_us'] for row in result['processes'].values()):>9} µs")
    store = result["store"]
    print(f"\nRedis had {store['keys']} keys; {len(store['new'])} are new and {len(store['lost'])} are gone")
    for fault in result["faults"]:
        print(f"FAILED: {fault}")


def main() -> int:
    options = parse_arguments()
    try:
        result = measure(options, options.ims.resolve() if options.ims else build())
    except (OSError, subprocess.SubprocessError) as error:
        sys.exit(str(error))
    result["faults"] = faults(result, options.tolerance)
    if options.json:
        print(json.dumps(result))
    else:
        print_table(result)
    return 1 if result["faults"] else 0


if __name__ == "__main__":
    sys.exit(main())
