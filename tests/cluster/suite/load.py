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

PHONES = 80
RATE = 10
# The load goes on this long before and after the fault.
MARGIN_SECONDS = 2
# Each run needs subscribers that no earlier one has used.
FIRST_NUMBERS = itertools.count(5000, 1000)


@contextmanager
def under_load(client: Client, may_fail: bool = False) -> Iterator[None]:
    """With `may_fail`, requests during the block may get a 5xx or no answer. No registration may be lost either way."""
    core = client.core
    who = (f"--phones={PHONES}", f"--first={next(FIRST_NUMBERS)}")
    core.ims("subscriber", "import", "-", stdin=run(*client.command("ims-faults", "subscribers", *who)))
    phones = ("ims-faults", "phones", f"--pcscf={core.name}-pcscf:5060", f"--domain={core.domain}", f"--rate={RATE}")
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
        details = f"{last_line}\n{errors.read_text()[-6000:]}"
    assert process.returncode == 0, details
    report = json.loads(last_line)
    assert report["lost"] == 0 and report["registered"] >= PHONES / 2 and report["operations"] > PHONES, details
    assert may_fail or report["failed"] == 0, details
    figures = "{registered} phones reached, {lost} lost; {failed} of {operations} operations failed"
    print(f"    measured: {figures.format(**report)}, the slowest took {report['worst_delay_ms']} ms")
