"""Operators and cores that are installed apart, and share a namespace."""

import json
import subprocess

from core import CHILDREN, OWNED, Core, Release, follow_notes
from kube import PATIENCE, ROOT, Namespace, name_of, refusal, total, until
from story import Story

NAMESPACE = Namespace("shared")
OPERATOR = Release(NAMESPACE, "platform", {"core": {"enabled": False}, "operator": {"replicas": 2}})
# The notes of an operator alone create this one, with nothing but its domain.
EXAMPLE = Core(NAMESPACE, "example", "ims.example.net")
TENANT = Release(NAMESPACE, "tenant", {"operator": {"enabled": False}})


def an_operator_alone_runs_a_resource_with_only_a_domain(_: Story) -> None:
    NAMESPACE.create()
    notes = OPERATOR.install()
    assert NAMESPACE.items("imscores") == []
    follow_notes(notes)
    applied = EXAMPLE.resource()["metadata"]["annotations"]["kubectl.kubernetes.io/last-applied-configuration"]
    assert json.loads(applied)["spec"] == {"domain": EXAMPLE.domain}
    EXAMPLE.check()
    assert any(event["involvedObject"]["kind"] == "ImsCore" for event in NAMESPACE.items("events")), "no Events"

    account = f"--as=system:serviceaccount:{NAMESPACE.name}:platform-operator"
    NAMESPACE.kubectl("get", "secret", "example-admin", account)
    for forbidden in (NAMESPACE.command("get", "secrets"), Namespace("ims").command("get", "secret", "ims-admin")):
        assert "Forbidden" in refusal(*forbidden, account)


def two_cores_share_a_namespace(_: Story) -> None:
    TENANT.install()
    assert TENANT.operators() == []
    TENANT.helm("test")
    EXAMPLE.ims("subscriber", "add", "--impi=alice", "--password=wonderland")
    assert json.loads(TENANT.core.ims("subscriber", "list", "--json")) == []
    for core, other in ((EXAMPLE, TENANT.core), (TENANT.core, EXAMPLE)):
        directory = core.directory()
        assert all(f"{pod['status']['podIP']}:" in directory for pod in core.pods("scscf")), directory
        assert not any(f"{pod['status']['podIP']}:" in directory for pod in other.pods()), directory


def operators_of_two_releases_do_not_fight(_: Story) -> None:
    def generations() -> dict[str, int]:
        return {name_of(item): item["metadata"]["generation"] for item in NAMESPACE.items("deployments", OWNED)}

    before = generations()
    TENANT.upgrade(operator={"enabled": True})
    operators = [NAMESPACE.metrics(pod) for pod in OPERATOR.operators() + TENANT.operators()]
    assert [total(metrics, "ims_operator_cores") for metrics in operators] == [2, 2, 2]
    assert sum(total(metrics, "ims_operator_cores_led") for metrics in operators) == 2

    OPERATOR.helm("uninstall", "--wait")
    (heir,) = TENANT.operators()
    until("the other operator to lead", lambda: EXAMPLE.leader() == TENANT.core.leader() == name_of(heir))
    NAMESPACE.kubectl("delete", "service", "example-pcscf")
    until("it to repair the core", lambda: NAMESPACE.find("service", "example-pcscf"))
    assert generations() == before


def deleting_one_core_leaves_the_other(_: Story) -> None:
    pods = TENANT.core.pod_names()
    NAMESPACE.kubectl("delete", "imscore", EXAMPLE.name)
    until("its objects to go", lambda: not NAMESPACE.items(f"pods,{CHILDREN}", EXAMPLE.selector))
    assert TENANT.core.pod_names() == pods
    TENANT.core.check()


def the_operator_handles_its_corner_cases(_: Story) -> None:
    subprocess.run([ROOT / "operator/tests/on-cluster", NAMESPACE.name], check=True, timeout=4 * PATIENCE)
