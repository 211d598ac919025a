"""Debian's Kamailio as P-, I- and S-CSCF, in its best case: UDP, one worker, no database, IPsec or reg event."""

import os
import re
import signal
import string
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from cores import Core
from rig import PASSWORD, ROOT, Scheme, running

FILES = Path(__file__).resolve().parent / "kamailio"
PACKAGES = ("kamailio", "kamailio-ims-modules", "kamailio-presence-modules")
NODES = ("scscf", "icscf", "pcscf")
ALGORITHMS = {"aka": "AKAv1-MD5", "digest": "3GPP-Digest"}
HSS_HOST, HSS_PORT = "127.0.0.20", "3868"
START_SECONDS = 20


def install() -> str:
    """Returns the version."""
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}\n", *PACKAGES]
    if subprocess.run(query, check=False, capture_output=True, text=True).stdout.count("installed ") < len(PACKAGES):
        script = 'source tests/packages.sh && install_packages "$@"'
        subprocess.run(["bash", "-c", script, "-", *PACKAGES], check=True, cwd=ROOT, stdout=sys.stderr)
    return subprocess.run(query, check=True, capture_output=True, text=True).stdout.split()[1]


def end(process: subprocess.Popen[bytes]) -> None:
    """Its workers hold the port for a moment longer than it does."""
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    deadline = time.monotonic() + START_SECONDS
    with suppress(ProcessLookupError):
        while time.monotonic() < deadline:
            os.killpg(process.pid, 0)
            time.sleep(0.1)


class Kamailio(Core):
    """Start it only in a network namespace of your own: its P-CSCF deletes the IPsec state that it finds."""

    # It frees a transaction 5 s after its end.
    drain_seconds = 6

    def __init__(self, stack: ExitStack, name: str, ims: Path, scheme: Scheme) -> None:
        super().__init__(stack, name, ims, scheme)
        self.sip = "127.0.0.11:5060"
        responder = [sys.executable, str(FILES / "responder.py"), HSS_HOST, HSS_PORT, PASSWORD]
        stack.enter_context(running(responder, self.work / "responder.log", "^ready"))
        self.pids = {node: self.start(stack, node) for node in NODES}
        for node in NODES:
            self.wait_for(node, *(("core.version", "kamailio") if node == "pcscf" else ("cdp.list_peers", "I_Open")))

    def start(self, stack: ExitStack, node: str) -> int:
        diameter = string.Template((FILES / "cdp.xml.in").read_text())
        (self.work / f"{node}.xml").write_text(diameter.substitute(name=node, host=HSS_HOST, port=HSS_PORT, workers=1))
        defines = {
            "CTL": f"unix:{self.work}/{node}.ctl",
            "DB": f"text://{FILES}/db",
            "ALGORITHM": ALGORITHMS[self.scheme],
        }
        command = [
            "kamailio",
            "-DD",
            "-E",
            "-f",
            str(FILES / f"{node}.cfg"),
            "-w",
            str(self.work),
            "-Y",
            str(self.work),
        ]
        # Under tlsf, ims_usrloc_scscf deadlocks on the first user in its last hash slot.
        command += ["-m", "3072", "-M", "32", "-x", "fm" if node == "scscf" else "tlsf", "-AWORKERS=1"]
        command += [f'-A{name}="{value}"' for name, value in defines.items()]
        with (self.work / f"{node}.log").open("w") as log:
            process = subprocess.Popen(command, cwd=self.work, stdout=log, stderr=log, start_new_session=True)
        stack.callback(end, process)
        return process.pid

    def ask(self, node: str, *words: str) -> str:
        command = ["kamcmd", "-s", f"unix:{self.work}/{node}.ctl", *words]
        return subprocess.run(command, check=False, capture_output=True, text=True).stdout

    def wait_for(self, node: str, question: str, answer: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        while answer not in self.ask(node, question):
            if time.monotonic() > deadline:
                sys.exit(f"Kamailio's {node} did not become ready:\n{(self.work / f'{node}.log').read_text()[-2000:]}")
            time.sleep(0.1)

    def memory(self) -> dict[str, int]:
        """The shared memory in use, which is less than the pages that it holds."""
        return {node: int(re.findall(r"real_used: (\d+)", self.ask(node, "core.shmmem"))[0]) for node in NODES}

    def registered(self) -> int:
        statistics = self.ask("scscf", "stats.get_statistics", "all")
        return int(re.findall(r"active_contacts = (\d+)", statistics)[0])
