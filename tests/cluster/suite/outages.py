"""Each store goes down in turn, on the core of two pools, and calls go on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from calling import start_phone
from core import is_serving
from kube import condition, name_of, until
from phones import PASSWORD, imsis
from story import Story
from surviving import CLIENT, CORE, NAMESPACE

(CALLER,) = imsis(3000, 1)
NUMBER = "+15555550153"
# Two failures of a readiness probe, two seconds apart, would have shown by then.
PROBES_SECONDS = 6
# Enough to take a store down while the call lasts.
CALL_SECONDS = 12


@contextmanager
def store_is_down(store: str) -> Iterator[None]:
    """Redis moves to a port that nobody knows. A deleted pod would be back too soon."""
    (pod,) = NAMESPACE.items("pods", f"{CORE.selector},kube-ims.io/store={store}")

    def redis(port: int, *commands: str) -> None:
        script = f'REDISCLI_AUTH="$REDIS_PASSWORD" exec redis-cli -p {port}'
        said = NAMESPACE.kubectl("exec", "--stdin", name_of(pod), "--", "sh", "-c", script, stdin="\n".join(commands))
        assert said.startswith("OK"), said

    redis(6379, "CONFIG SET port 6380", "CLIENT KILL TYPE normal")
    yield
    redis(6380, "CONFIG SET port 6379")
    CORE.settle()


def assert_outage_shows_and_cscfs_stay(sentence: str) -> None:
    def message() -> str:
        return str(condition(CORE.resource(), "Ready")["message"])

    until(f"the status to say {sentence!r}", lambda: sentence in message(), 60)
    time.sleep(PROBES_SECONDS)
    assert not CORE.is_ready()
    directory = CORE.directory()
    for role in ("pcscf", "icscf", "scscf"):
        for pod in CORE.pods(role):
            assert is_serving(pod), f"{name_of(pod)} has left its Service"
            assert f"{pod['status']['podIP']}:" in directory.replace("]", ""), (name_of(pod), directory)


def callee_printed(start: str) -> int:
    return sum(line.startswith(start) for line in NAMESPACE.kubectl("logs", "callee").splitlines())


def assert_callee_has_had(calls: int) -> None:
    until(f"the callee's call {calls} to end", lambda: callee_printed("ended") == calls, 10)
    assert callee_printed("answered") == calls


def registered_phones_call_while_the_subscriber_store_is_down(_: Story) -> None:
    CLIENT.provision([CALLER])
    row = f"callee,sip:callee@{CORE.domain} tel:{NUMBER},{PASSWORD}\n"
    CORE.ims("subscriber", "import", "-", stdin="impi,impu,password\n" + row)
    start_phone(CORE, "callee", "register", "--stay=900s")
    CLIENT.register([CALLER])
    until("the callee to register", lambda: CORE.registrations().get("callee", {}).get("contacts"), 90)

    with store_is_down("subscribers"):
        assert_outage_shows_and_cscfs_stay("busy-icscf is waiting for: HSS")
        for count, target in enumerate((f"sip:callee@{CORE.domain}", f"tel:{NUMBER}"), start=1):
            with CLIENT.call(CALLER, target, seconds=0) as await_end:
                await_end()
            assert_callee_has_had(count)


def a_call_is_ended_while_the_state_store_is_down(_: Story) -> None:
    earlier = callee_printed("ended")
    with CLIENT.call(CALLER, f"tel:{NUMBER}", CALL_SECONDS) as await_end, store_is_down("state"):
        assert callee_printed("ended") == earlier, "the call was over before the store went down"
        assert_outage_shows_and_cscfs_stay("busy-scscf-default is waiting for: state store")
        await_end()
        assert_callee_has_had(earlier + 1)
    CLIENT.register([CALLER], expires=0)
    NAMESPACE.kubectl("delete", "pod", "callee")
