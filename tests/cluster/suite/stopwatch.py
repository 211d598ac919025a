"""How soon the services learn that an S-CSCF replica has come or gone."""

import json
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime

from core import Core
from kube import background, name_of, until

EVENT = (
    "{.type},{.object.metadata.name},{.object.metadata.deletionTimestamp},"
    '{.object.status.conditions[?(@.type=="Ready")].status}{"\\n"}'
)


@contextmanager
def timing(core: Core, what: str, replicas: int) -> Iterator[None]:
    """Prints the time from the API server announcing that this many replicas serve, to the last CSCF using them."""
    serving: dict[str, bool] = {}
    announced: list[float] = []

    def follow(events: Iterable[str]) -> None:
        for event in events:
            if not event.endswith("\n"):
                return
            kind, pod, deleted, ready = event.strip().split(",")
            before = sum(serving.values())
            serving[pod] = kind != "DELETED" and not deleted and ready == "True"
            if before != replicas == sum(serving.values()):
                announced.append(time.time())

    selector = f"{core.selector},app.kubernetes.io/component=scscf"
    watch = ("get", "pods", "--selector", selector, "--watch", "--output-watch-events", f"--output=jsonpath={EVENT}")
    with background(*core.namespace.command(*watch)) as kubectl:
        follower = threading.Thread(target=follow, args=[kubectl.stdout], daemon=True)
        follower.start()
        until("the watch to begin", lambda: serving.keys() >= core.pod_names("scscf"))
        announced.clear()
        start = time.time()
        yield
        until(f"{replicas} replicas to serve", lambda: announced)
        kubectl.kill()
        follower.join()

    def learnt(pod: str) -> float | None:
        for line in map(json.loads, core.namespace.kubectl("logs", pod).splitlines()):
            when = datetime.fromisoformat(line["timestamp"]).timestamp()
            if when > start and line["message"] == "the directory changed" and line["scscf"] == replicas:
                return when
        return None

    def await_learning(pod: str) -> float:
        return until(f"{pod} to learn of {replicas} replicas", lambda: learnt(pod), 60)

    last = max(await_learning(name_of(pod)) for pod in core.pods("pcscf") + core.pods("icscf"))
    print(f"    measured: the services see {what} after {last - announced[0]:.2f} s")
