"""Phones that keep the core busy, and then prove by MESSAGE that it has lost none of them. See tests/faults."""

import itertools
import json
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kube import PATIENCE, run, until
from phones import POD, Client
from refusals import bracketed

PHONES = 60
RATE = 10
# The load goes on this long before and after the fault.
MARGIN_SECONDS = 2
# Each run needs subscribers that no earlier one has used.
FIRST_NUMBERS = itertools.count(5000, 1000)


@contextmanager
def under_load(client: Client, may_fail: bool = False, by_service: bool = False) -> Iterator[None]:
    """No registration may be lost. With `may_fail`, requests during the block may get a 5xx or no answer.

    Without `by_service` the phones use one P-CSCF pod, and each must also be able to send at the end. With it, some may
    not: once a pod has sent to a phone that has no flow through the Service, conntrack gives the phone's next flow
    another source port. A real phone learns that from its keep-alives and registers again, and these send none.
    """
    core = client.core
    pcscf = f"{core.name}-pcscf" if by_service else bracketed(core.pods("pcscf")[0]["status"]["podIP"])
    who = (f"--phones={PHONES}", f"--first={next(FIRST_NUMBERS)}")
    core.ims("subscriber", "import", "-", stdin=run(*client.command("ims-faults", "subscribers", *who)))
    phones = ("ims-faults", "phones", f"--pcscf={pcscf}:5060", f"--domain={core.domain}", f"--rate={RATE}")
    command = core.namespace.command("exec", "--stdin", POD, "--", *phones, *who)
    with tempfile.TemporaryDirectory() as folder:
        output, errors = Path(folder, "output"), Path(folder, "errors")
        with (
            output.open("w") as stdout,
            errors.open("w") as stderr,
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=stdout, stderr=stderr, text=True) as process,
        ):
            try:
                until("the phones to register", lambda: "ready" in output.read_text() or process.poll() is not None)
                assert process.poll() is None, errors.read_text()[-6000:]
                time.sleep(MARGIN_SECONDS)
                yield
                time.sleep(MARGIN_SECONDS)
                process.communicate("\n", timeout=PATIENCE)
            finally:
                process.kill()
        last_line = output.read_text().splitlines()[-1]
        details = f"{last_line}\n{errors.read_text()[:8000]}"
    assert last_line.startswith("{") and "too short" not in details, details
    report = json.loads(last_line)
    mute = sum(map(int, re.findall(r"(\d+) Mute, as phones", details))) if by_service else 0
    assert report["violations"] == mute < report["registered"], details
    assert process.returncode == (1 if mute else 0), details
    assert report["lost"] == 0 and report["registered"] >= PHONES / 4 and report["operations"] > PHONES, details
    assert may_fail or report["failed"] == 0, details
    figures = (
        "{registered} phones reached, {lost} lost, {mute} unable to send; {failed} of {operations} operations failed"
    )
    print(f"    measured: {figures.format(**report, mute=mute)}, the slowest took {report['worst_delay_ms']} ms")
