"""S-CSCF replicas and pools come and go."""

from core import CHILDREN, is_serving
from kube import Json, name_of, until
from stopwatch import timing
from story import Story

DEPLOYMENT = "ims-scscf-default"


def set_pools(story: Story, *pools: Json) -> None:
    story.release.upgrade(core={"scscf": {"pools": pools}})


def assert_all_take_traffic(story: Story, replicas: int) -> None:
    pods = story.core.pods("scscf")
    assert len(pods) == replicas, list(map(name_of, pods))
    before = list(map(story.core.registers_received, pods))
    story.client.register(story.visitors[:30])
    taken = [story.core.registers_received(pod) - count for pod, count in zip(pods, before, strict=True)]
    assert min(taken) >= sum(taken) / replicas / 2 > 0, f"REGISTERs at each replica: {taken}"


def three_replicas_all_take_traffic(story: Story) -> None:
    with timing(story.core, "a new replica", 3):
        set_pools(story, {"name": "default", "replicas": 3})
        assert sum(map(is_serving, story.core.pods("scscf"))) == 3, "Helm returned too soon"
    assert_all_take_traffic(story, 3)


def registrations_go_on_from_a_fixed_port_when_a_pod_is_deleted(story: Story) -> None:
    with story.client.traffic(story.visitors):
        for what, flags in (("a draining replica go", []), ("a force-deleted one go", ["--force", "--grace-period=0"])):
            with timing(story.core, what, 2):
                story.namespace.kubectl("delete", "pod", min(story.core.pod_names("scscf")), "--wait=false", *flags)
            story.core.settle()
    assert_all_take_traffic(story, 3)
    story.assert_intact()


def an_autoscaler_takes_over_running_pods(story: Story) -> None:
    def replicas() -> int:
        return int(story.namespace.get("deployment", DEPLOYMENT)["spec"]["replicas"])

    pods = story.core.pod_names("scscf")
    assert len(pods) == 3
    set_pools(story, {"name": "default", "autoscaling": {"maxReplicas": 5}})
    (autoscaler,) = story.namespace.items("hpa", story.core.selector)
    assert autoscaler["spec"]["scaleTargetRef"]["name"] == DEPLOYMENT
    story.core.settle()
    assert (replicas(), story.core.pod_names("scscf")) == (3, pods)

    # Without a metrics server, the minimum is all that an autoscaler acts on.
    set_pools(story, {"name": "default", "autoscaling": {"minReplicas": 4, "maxReplicas": 5}})
    until("a fourth replica", lambda: sum(map(is_serving, story.core.pods("scscf"))) == 4)
    set_pools(story, {"name": "default", "autoscaling": {"maxReplicas": 5}})
    story.core.settle()
    assert replicas() == 4 and story.core.pod_names("scscf") > pods

    set_pools(story, {"name": "default"})
    assert (replicas(), story.namespace.items("hpa", story.core.selector)) == (1, [])


def a_pool_serves_its_capability_and_is_pruned(story: Story) -> None:
    def objects() -> list[Json]:
        return story.namespace.items(f"pods,{CHILDREN}", "kube-ims.io/pool=gold")

    set_pools(story, {"name": "default"}, {"name": "gold", "capabilities": [7], "autoscaling": {"maxReplicas": 2}})
    assert {"Deployment", "Service", "HorizontalPodAutoscaler"} < {item["kind"] for item in objects()}
    story.core.ims(
        "subscriber", "import", "-", stdin="- {impi: gilda, password: aurum, capabilities: {mandatory: [7]}}"
    )
    register = ("ue", "register", "--pcscf=ims-pcscf", "--impi=gilda", "--password=aurum")
    story.core.ims(*register)
    assert story.core.registrations()["gilda"]["scscf"] == f"sip:gold.scscf.{story.core.domain}"
    story.core.ims(*register, "--expires=0")

    set_pools(story, {"name": "default"})
    until("the pool to go", lambda: not objects() and "gold" not in story.core.directory())
    story.assert_intact()
