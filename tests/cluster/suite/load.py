"""Phones that keep the core busy, and then prove by MESSAGE that it has lost none of them. See tests/faults."""

import itertools
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
# Conntrack gives a phone another source port only if it clashes with another entry.
MOST_FLOWS_CHANGED = 4


@dataclass
class Caps:
    """What a fault may cost. They are read after the block, which may set them."""

    # Operations that get a 5xx or no answer.
    failed: int = 0
    # Phones that the load leaves in doubt. They register again before the check, and so prove little.
    in_doubt: int = 0


@contextmanager
def under_load(client: Client, caps: Caps | None = None, by_service: bool = False) -> Iterator[None]:
    """No registration may be lost. Every phone is checked, and without `caps` no operation may fail.

    Without `by_service` the phones use one P-CSCF pod. With it they send keep-alives, since conntrack may give a phone
    another source port when its pod goes. Such a phone registers again and so proves nothing.
    """
    core, caps = client.core, caps or Caps()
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
    assert report["registered"] + report["deregistered"] >= PHONES and report["in_doubt"] == 0, details
    assert report["failed"] <= caps.failed and report["retried"] <= caps.in_doubt, f"{caps}\n{details}"
    assert report["flows_changed"] <= (MOST_FLOWS_CHANGED if by_service else 0), details
    figures = (
        "{registered} phones reached, {deregistered} shown gone, {retried} were in doubt, {lost} lost, "
        "{flows_changed} flows changed; {failed} of {operations} failed"
    )
    print(f"    measured: {figures.format(**report)}, the slowest took {report['worst_delay_ms']} ms")
