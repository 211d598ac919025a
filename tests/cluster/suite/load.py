"""Phones that keep the core busy, and then prove by MESSAGE that it has lost none of them. See tests/faults."""

import itertools
import json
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

    Without `by_service` the phones use one P-CSCF pod. With it they send keep-alives, since conntrack may give a phone
    another source port when its pod goes. Such a phone registers again and so proves nothing, and most must not.
    """
    core = client.core
    pcscf = f"{core.name}-pcscf" if by_service else bracketed(core.pods("pcscf")[0]["status"]["podIP"])
    who = (f"--phones={PHONES}", f"--first={next(FIRST_NUMBERS)}")
    core.ims("subscriber", "import", "-", stdin=run(*client.command("ims-faults", "subscribers", *who)))
    phones = ("ims-faults", "phones", f"--pcscf={pcscf}:5060", f"--domain={core.domain}", f"--rate={RATE}")
    keep_alive = ["--keep-alive=1s"] if by_service else []
    command = core.namespace.command("exec", "--stdin", POD, "--", *phones, *who, *keep_alive)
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
    assert report["violations"] == report["lost"] == process.returncode == 0, details
    assert report["registered"] >= PHONES / 2 and report["operations"] > PHONES, details
    assert report["flows_changed"] < report["registered"] / 2, details
    assert may_fail or report["failed"] == 0, details
    figures = "{registered} phones reached, {lost} lost, {flows_changed} flows changed; {failed} of {operations} failed"
    print(f"    measured: {figures.format(**report)}, the slowest took {report['worst_delay_ms']} ms")
