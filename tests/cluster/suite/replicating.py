"""The chart's replicated Redis: its masters go under load, and no registration is lost."""

import time
from functools import partial

from core import Release, is_serving
from kube import Namespace, attempt, until
from load import RATE, Caps, under_load
from phones import Client
from story import Story

NAMESPACE = Namespace("replicated")
VALUES = {"redisHa": {"enabled": True, "spreadOver": ""}, "core": {"pcscf": {"sourceAuthFailures": 0}}}
RELEASE = Release(NAMESPACE, "twice", VALUES)
CLIENT = Client(RELEASE.core)
# For the phones that were refused meanwhile to have their turn again.
RETURN_SECONDS = 8
# For the roles to find the new masters, and for those to have a replica that confirms writes.
FOLLOW_SECONDS = 3
STORES = [[f"twice-ha-{store}-{number}" for number in range(3)] for store in ("state", "subscribers")]


def redis(pod: str, *words: str) -> str:
    """Empty if the pod is away."""
    return attempt(*NAMESPACE.command("exec", pod, "--container=redis", "--", "redis-cli", *words)).stdout


def master_among(pods: list[str]) -> str | None:
    return next((pod for pod in pods if redis(pod, "ROLE").startswith("master")), None)


def whole(pods: list[str]) -> str | None:
    """The master, once both of its replicas are in step."""
    master = master_among(pods)
    return master if master and redis(master, "INFO", "replication").count("state=online") == 2 else None


def successor(pods: list[str], old: str) -> str | None:
    """The master that the Sentinels of the other pods have put in place of `old`.

    A replica's own word is not enough. The Sentinel that promoted it may be the one beside the old master, and if that
    goes before it has told the others, they rightly take the old master back.
    """
    others = [pod for pod in pods if pod != old]
    named = {redis(pod, "-p", "26379", "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "ims").split(".")[0] for pod in others}
    return next((pod for pod in others if named == {pod}), None)


def sentinels_agree(pods: list[str]) -> bool:
    """Each knows the other two and both replicas, without which none could fail over."""
    known = [redis(pod, "-p", "26379", "INFO", "sentinel") for pod in pods]
    return all("slaves=2,sentinels=3" in line for line in known)


def a_core_with_replicated_redis_is_installed(_: Story) -> None:
    NAMESPACE.create()
    RELEASE.install()
    RELEASE.helm("test")
    CLIENT.start()
    assert not RELEASE.core.pods("redis"), "the operator runs a Redis of its own besides"
    until("the Sentinels to know each other", lambda: all(map(sentinels_agree, STORES)))


def both_masters_hang_and_are_deleted(_: Story) -> None:
    old = [until("a master with two replicas", partial(whole, pods)) for pods in STORES]
    caps = Caps(in_doubt=2)
    with under_load(CLIENT, caps):
        began = time.monotonic()
        # Merely deleted, a master could be back before the Sentinels have missed it.
        assert [redis(pod, "CLIENT", "PAUSE", "120000").strip() for pod in old] == ["OK", "OK"]
        new = [until("a new master", partial(successor, pods, master)) for pods, master in zip(STORES, old)]
        # The Sentinels decide how long there is no master. Only what is sent in that time may fail.
        caps.failed = round(RATE * (time.monotonic() - began + FOLLOW_SECONDS))
        NAMESPACE.kubectl("delete", "pod", *old, "--grace-period=1")
        until("the old masters to follow the new", lambda: all(map(whole, STORES)))
        until("every pod to be ready", lambda: all(is_serving(NAMESPACE.get("pod", pod)) for pod in old))
        time.sleep(RETURN_SECONDS)
    masters = [whole(pods) for pods in STORES]
    assert masters == new, f"{old} gave way to {new}, but the masters are now {masters}"
    RELEASE.core.check()


def the_core_with_replicated_redis_is_uninstalled(_: Story) -> None:
    RELEASE.helm("uninstall")
    NAMESPACE.kubectl("delete", "namespace", NAMESPACE.name, "--wait=false")
