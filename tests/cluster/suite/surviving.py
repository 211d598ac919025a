"""Pods, pools and the operator come and go under load, on a release of their own, and no registration is lost."""

from core import CHILDREN, ROLES, Release, is_serving
from kube import Json, Namespace, condition, name_of, until
from load import RATE, Caps, under_load
from phones import Client
from story import Story

NAMESPACE = Namespace("busy")
POLICY = {"gracePeriodSeconds": 8, "recoveryPeriodSeconds": 5}
DEFAULT = {"name": "default", "replicas": 2}
# Most users go here.
BLUE = {"name": "blue", "weight": 3, "capabilities": [7]}
SPEC = {
    # All phones share one address, so together their replays would look like a guesser.
    "pcscf": {"replicas": 2, "sourceAuthFailures": 0},
    "icscf": {"replicas": 2},
    "hss": {"replicas": 2},
    "scscf": {"pools": [DEFAULT, BLUE]},
    "restoration": POLICY,
    # No node dies here, and a disk that is busy with other work would stall every request.
    "redis": {"subscribers": {"fsync": "EverySecond"}, "state": {"fsync": "EverySecond"}},
}
RELEASE = Release(NAMESPACE, "busy", {"core": SPEC})
CORE = RELEASE.core
CLIENT = Client(CORE)


def set_pools(*pools: Json, **restoration: int) -> None:
    RELEASE.upgrade(core={"scscf": {"pools": pools}, "restoration": POLICY | restoration})


def blue() -> Json:
    """Its status, or nothing once it has gone."""
    return next((pool for pool in CORE.resource()["status"]["pools"] if pool["name"] == "blue"), {})


def blue_objects(kinds: str = "pods") -> list[Json]:
    return NAMESPACE.items(kinds, "kube-ims.io/pool=blue")


def blue_users() -> set[str]:
    return {user for user, found in CORE.registrations().items() if "blue." in (found.get("scscf") or "")}


def holds(kind: str) -> bool:
    return bool(condition(CORE.resource(), kind)["status"] == "True")


def events(reason: str) -> list[Json]:
    return [event for event in NAMESPACE.items("events") if event["reason"] == reason]


def await_events(*reasons: str) -> None:
    until(f"the Events {reasons}", lambda: all(map(events, reasons)), 60)


def a_core_of_two_pools_is_installed(_: Story) -> None:
    NAMESPACE.create()
    RELEASE.install()
    CLIENT.start()
    assert (blue()["health"], holds("Emptying"), holds("NoFitPool")) == ("Ready", False, False)


def a_pod_of_each_role_is_deleted(_: Story) -> None:
    with under_load(CLIENT, by_service=True):
        # Of the S-CSCFs, that is one of the pool `default`.
        NAMESPACE.kubectl("delete", "pod", *(max(CORE.pod_names(role)) for role in ROLES))
        CORE.settle()


def a_pool_grows_from_one_to_four_and_shrinks_to_one(_: Story) -> None:
    with under_load(CLIENT):
        set_pools(DEFAULT, BLUE | {"replicas": 4})
        pods = blue_objects()
        assert len(pods) == 4, list(map(name_of, pods))
        until("each replica to take a REGISTER", lambda: all(map(CORE.registers_received, pods)), 60)
        set_pools(DEFAULT, BLUE)
        until("one replica to be left", lambda: len(blue_objects()) == 1)


def an_upgrade_replaces_every_pod(_: Story) -> None:
    before = CORE.pod_names()
    with under_load(CLIENT, by_service=True):
        RELEASE.upgrade(core={"log": {"level": "info"}})
        CORE.settle()
    assert before & CORE.pod_names() == CORE.pod_names("redis")
    assert not events("PoolFailed"), "a first start or an upgrade was taken for a failure"


def a_pool_is_scaled_to_zero_and_comes_back(_: Story) -> None:
    # The last pod answers 503 from the end of its drain delay until the directory drops it, within half a second.
    with under_load(CLIENT, Caps(failed=RATE // 2, in_doubt=1)):
        assert blue_users()
        set_pools(DEFAULT, BLUE | {"replicas": 0})
        until("the pool to be emptied", lambda: blue().get("emptying", {}).get("done"))
        assert blue()["health"] == "Failed" and blue()["emptying"]["moved"] > 0, blue()
        assert "failed: true" in CORE.directory()
        assert (blue_users(), blue_objects()) == (set(), [])

    set_pools(DEFAULT, BLUE, recoveryPeriodSeconds=3600)
    assert blue()["health"] == "Returning" and "failed: true" in CORE.directory(), blue()
    set_pools(DEFAULT, BLUE)
    until("the pool to be taken back", lambda: blue()["health"] == "Ready")
    assert "failed" not in CORE.directory() and not blue_users()
    await_events("PoolFailed", "PoolEmptied", "PoolRestored")


def the_operator_is_killed_halfway_through_a_drain(_: Story) -> None:
    drained = BLUE | {"drain": True}
    with under_load(CLIENT):
        set_pools(DEFAULT, drained, movesPerSecond=2)
        until("the first users to move", lambda: blue()["emptying"]["moved"] >= 2)
        (operator,) = RELEASE.operators()
        NAMESPACE.kubectl("scale", "deployment/busy-operator", "--replicas=0")
        NAMESPACE.kubectl("delete", "pod", name_of(operator), "--force", "--grace-period=0", "--ignore-not-found")
        RELEASE.scale_operator(0)
        halfway = blue()["emptying"]
        assert halfway["cursor"] and holds("Emptying") and blue_users(), halfway
        assert list(map(is_serving, blue_objects())) == [True]

        RELEASE.scale_operator(1)
        resumed = until("it to go on", lambda: (now := blue()["emptying"])["cursor"] != halfway["cursor"] and now)
        assert min(resumed["moved"], resumed["movedInPass"]) >= halfway["moved"], (halfway, resumed)
        set_pools(DEFAULT, drained)
        until("the pool to stop", lambda: blue()["health"] == "Stopped" and not blue_objects())
        assert not blue_users() and not holds("Emptying")
    set_pools(DEFAULT, BLUE)


def a_removed_pool_stays_until_all_its_users_fit_elsewhere(_: Story) -> None:
    CORE.ims("subscriber", "import", "-", stdin="- {impi: gilda, password: aurum, capabilities: {mandatory: [7]}}")
    CORE.ims("ue", "register", "--pcscf=busy-pcscf", "--impi=gilda", "--password=aurum")
    with under_load(CLIENT):
        assert blue_users() > {"gilda"}
        set_pools(DEFAULT)
        until("one user to be left", lambda: holds("NoFitPool") and blue_users() == {"gilda"})
        assert list(map(is_serving, blue_objects())) == [True] and "blue" in CORE.directory()

        set_pools(DEFAULT | {"capabilities": [7]})
        until("the pool to go", lambda: not blue_objects(f"pods,{CHILDREN}") and not blue())
        assert "blue" not in CORE.directory() and not holds("NoFitPool") and not holds("Emptying")
    gilda = CORE.registrations()["gilda"]
    assert gilda["scscf"] == f"sip:scscf.{CORE.domain}" and gilda["contacts"], gilda
    await_events("PoolDraining", "NoFitPool")


def the_core_of_two_pools_is_uninstalled(_: Story) -> None:
    RELEASE.helm("uninstall")
    NAMESPACE.kubectl("delete", "namespace", NAMESPACE.name, "--wait=false")
