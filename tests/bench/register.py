#!/usr/bin/env python3
"""Measure initial registrations through `ims dev --split`, and the CPU that each process spends on one.

The load and the accounting are those of the peer rig, so the figures compare with the rig's own for Kamailio.
Everything runs on loopback. The exit status is 0 only if no registration failed.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rig import DOMAIN, ROOT, build, free_port, positive, running


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=positive, default=2000, help="registrations a second (default: %(default)s)")
    parser.add_argument("--users", type=positive, default=40000, help="users to measure (default: %(default)s)")
    parser.add_argument("--warm", type=positive, default=6, help="seconds of unmeasured load (default: %(default)s)")
    parser.add_argument("--scscf-replicas", type=positive, default=1, help="default: %(default)s")
    parser.add_argument("--ims", type=Path, help="the binary to measure (default: build a release one)")
    parser.add_argument("--rig", type=Path, default=ROOT.parent / "shared/peer/run.py", help="the peer rig's run.py")
    parser.add_argument("--json", action="store_true", help="print JSON")
    return parser.parse_args()


def write_subscribers(path: Path, count: int) -> None:
    """The rig's users, with Digest. SIPp speaks only MD5, and with AKA it fails the 3% of vectors that hold a zero."""
    users = (f"00101{n * 6180339887 % 10**10:010}" for n in range(count))
    path.write_text("imsi,password,digest\n" + "".join(f"{user},pw-{user},md5\n" for user in users))


def run_rig(options: argparse.Namespace, target: str, pids: dict[str, int]) -> dict[str, Any]:
    command = [sys.executable, str(options.rig), "external", "--target", target]
    command += [f"--rate={options.rate}", f"--users={options.users}", f"--warm={options.warm}"]
    command += [f"--pid={pid}" for pid in pids.values()]
    rig = subprocess.run(command, check=False, stdout=subprocess.PIPE, text=True)
    if not rig.stdout:
        sys.exit("the rig gave no result")
    result = json.loads(rig.stdout)
    figures = {key: result[key] for key in ("offered", "achieved", "ok", "failed", "retransmissions", "other_cpu_s")}
    return figures | {"cpu_us": {name: result["cpu_us"][f"pid{pid}"] for name, pid in pids.items()}}


def measure(options: argparse.Namespace, ims: Path) -> dict[str, Any]:
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ims-bench-")))
        write_subscribers(work / "subscribers.csv", options.users + options.rate * options.warm)
        port = free_port()
        redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        redis_pid = stack.enter_context(running(redis, work / "redis.log", "Ready to accept connections"))
        core = [str(ims), "dev", "--split", f"--scscf-replicas={options.scscf_replicas}", f"--domain={DOMAIN}"]
        core += ["--sip=127.0.0.1:0", "--admin=127.0.0.1:0", f"--redis=redis://127.0.0.1:{port}"]
        ready = r"^ready sip=(\S+)"
        stack.enter_context(running([*core, "--subscribers=subscribers.csv"], work / "ims.log", ready))
        announced = (work / "ims.log").read_text()
        pids = {name: int(pid) for name, pid in re.findall(r"^(\S+) pid=(\d+)", announced, re.MULTILINE)}
        return run_rig(options, re.findall(ready, announced, re.MULTILINE)[0], pids | {"redis": redis_pid})


def print_table(result: dict[str, Any]) -> None:
    print("{achieved} registrations a second of {offered} offered".format(**result))
    print("{ok} registered, {failed} failed, {retransmissions} retransmissions".format(**result))
    print("\nprocess   CPU per registration")
    for name, micros in [*result["cpu_us"].items(), ("total", sum(result["cpu_us"].values()))]:
        print(f"{name:<9} {micros:>5} µs")
    print(f"\nOther programs used {result['other_cpu_s']} s of CPU meanwhile; repeat the run if that is large.")


def main() -> int:
    options = parse_arguments()
    if not options.rig.is_file():
        sys.exit(f"the peer rig is not at {options.rig}; give --rig")
    try:
        result = measure(options, options.ims.resolve() if options.ims else build())
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
    if options.json:
        print(json.dumps(result))
    else:
        print_table(result)
    return 1 if result["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
