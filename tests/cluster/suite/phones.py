"""SIPp and curl in a pod, where they reach the core as any other workload would."""

import csv
import re
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from core import Core
from kube import PATIENCE, ROOT, attempt, background, until

POD = "client"
PASSWORD = "wonderland"
# A port for each transport, so that every run of SIPp is the same phone to the core and the same flow to conntrack.
PORTS = {"udp": 5062, "tcp": 5063}
RATE = 10


def imsis(first: int, count: int) -> list[str]:
    return [f"00101{number:010}" for number in range(first, first + count)]


@dataclass(frozen=True)
class Run:
    """One run of SIPp, by the start of its files' names."""

    files: str
    command: tuple[str, ...]


@dataclass(frozen=True)
class Client:
    core: Core

    def start(self) -> None:
        container = {
            "name": POD,
            "image": "kube-ims-test-client:1",
            "command": ["sleep", "infinity"],
            "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        }
        security = {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
        spec = {"containers": [container], "securityContext": security, "terminationGracePeriodSeconds": 0}
        self.core.namespace.apply("Pod", {"name": POD, "labels": {"app": POD}}, spec=spec)
        self.core.namespace.kubectl("wait", f"pod/{POD}", "--for=condition=Ready", f"--timeout={PATIENCE}s")
        # One scenario for many users: each line of the injection file names its own.
        scenario = (ROOT / "tests/sipp/register.xml").read_text()
        scenario = scenario.replace("[contact]", "sip:[user]@[local_ip]:[local_port];transport=[transport]")
        self.write("/tmp/register.xml", scenario.replace("[user]", "[field1]"))
        self.write("/tmp/call.xml", Path(__file__).with_name("call.xml").read_text())

    def command(self, *arguments: str) -> tuple[str, ...]:
        return self.core.namespace.command("exec", POD, "--", *arguments)

    def write(self, path: str, text: str) -> None:
        self.core.namespace.kubectl("exec", "--stdin", POD, "--", "tee", path, stdin=text)

    def read(self, path: str) -> str:
        """Empty if there is no such file."""
        return attempt(*self.command("cat", path)).stdout

    def provision(self, users: Sequence[str]) -> None:
        """With Digest: SIPp speaks only MD5, and fails the 3% of AKA vectors that hold a zero byte."""
        rows = "".join(f"{user},{PASSWORD},md5\n" for user in users)
        self.core.ims("subscriber", "import", "-", stdin="imsi,password,digest\n" + rows)

    def register(self, users: Sequence[str], transport: str = "udp", expires: int = 3600) -> str:
        """Each gets a 401 and then a 200. Gives SIPp's record of the messages."""
        succeeded, messages = self.try_register(users, transport, expires)
        assert succeeded, f"SIPp failed:\n{messages[-4000:]}"
        return messages

    def try_register(self, users: Sequence[str], transport: str = "udp", expires: int = 3600) -> tuple[bool, str]:
        run = self._sipp(users, transport, expires, "-m", str(len(users)))
        done = attempt(*run.command)
        return done.returncode == 0, self.read(f"{run.files}.messages") + self.read(f"{run.files}.errors")

    @contextmanager
    def call(self, user: str, target: str, seconds: int) -> Iterator[Callable[[], None]]:
        """A user who has registered over UDP calls, and hangs up after `seconds`.

        The block begins once the call is answered. It is given a function that waits for the 200 to the BYE.
        """
        options = ("-m", "1", "-key", "target", target, "-d", str(seconds * 1000))
        run = self._sipp([user], "udp", 0, *options, scenario="call")
        with background(*run.command) as sipp:

            def await_end() -> None:
                assert sipp.wait(PATIENCE) == 0, self.read(f"{run.files}.messages") + self.read(f"{run.files}.errors")

            until("an answer", lambda: sipp.poll() is not None or "\nACK " in self.read(f"{run.files}.messages"), 60)
            if sipp.poll() is not None:
                await_end()
            yield await_end

    @contextmanager
    def traffic(self, users: Sequence[str]) -> Iterator[None]:
        """Registers over UDP from one source port, before, during and after the block. None may fail."""
        run = self._sipp(users, "udp", 3600, "-trace_stat", "-fd", "1")

        def count(column: str) -> int:
            rows = list(csv.DictReader(self.read(f"{run.files}.stats").splitlines(), delimiter=";"))
            return max((int(row[f"{column}(C)"] or 0) for row in rows), default=0)

        def go_on() -> None:
            goal = count("SuccessfulCall") + 2 * RATE
            until("more registrations", lambda: count("SuccessfulCall") >= goal, 60)

        with background(*run.command) as sipp:
            try:
                go_on()
                yield
                go_on()
            finally:
                # SIPp finishes the registrations in hand, then exits.
                attempt(*self.command("kill", "-USR1", self.read(f"{run.files}.pid").strip()))
            status = sipp.wait(PATIENCE)
        made, failed = count("SuccessfulCall"), count("FailedCall")
        if (status, failed) != (0, 0):
            # SIPp itself prints only its last error.
            answers = Counter(re.findall(r"(?m)^(?:SIP/2.0|Warning:) .*\S", self.read(f"{run.files}.messages")))
            errors = self.read(f"{run.files}.errors")[:4000]
            raise AssertionError(f"{failed} failed, {made} did not; the answers were {dict(answers)}\n{errors}")
        print(f"    {made} registrations meanwhile, none failed, {count('Retransmissions')} retransmissions")

    def _sipp(self, users: Sequence[str], transport: str, expires: int, *more: str, scenario: str = "register") -> Run:
        name, domain = uuid.uuid4().hex, self.core.domain
        files = f"/tmp/{name}"
        fields = "".join(f"[authentication username={user}@{domain} password={PASSWORD}];{user}\n" for user in users)
        self.write(f"{files}.csv", "SEQUENTIAL\n" + fields)
        namespace = self.core.namespace
        sipp = [
            *("sipp", f"{self.core.name}-pcscf:5060", "-nostdin"),
            *("-sf", f"/tmp/{scenario}.xml", "-inf", f"{files}.csv"),
            *(
                "-t",
                f"{transport[0]}1",
                "-i",
                namespace.get("pod", POD)["status"]["podIP"],
                "-p",
                str(PORTS[transport]),
            ),
            *("-r", str(RATE), "-cid_str", f"%u-{name}", "-key", "domain", domain, "-key", "expires", str(expires)),
            # Left alone, SIPp puts the P-CSCF's address in `uri`, where the Request-URI belongs.
            *("-auth_uri", domain, "-default_behaviors", "abortunexp", "-recv_timeout", "32000"),
            *("-trace_msg", "-message_file", f"{files}.messages"),
            *("-stf", f"{files}.stats", *more),
        ]
        return Run(
            files,
            self.command("sh", "-c", f'echo $$ >{files}.pid && exec "$@" >/dev/null 2>{files}.errors', "sh", *sipp),
        )
