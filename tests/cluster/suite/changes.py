"""Upgrades, damage to the core's objects, and the loss of the operator."""

import json
import time
from functools import partial

from core import ROLES
from kube import Namespace, name_of, total, until
from registering import the_columns_show_readiness_and_users
from story import Story

CHILD_RESOURCES = (
    "deployments|statefulsets|services|configmaps|secrets|serviceaccounts|persistentvolumeclaims|roles|rolebindings|"
    "poddisruptionbudgets|horizontalpodautoscalers|networkpolicies"
)
QUIET_SECONDS = 20


def an_upgrade_rolls_the_pods_and_keeps_both_ports(story: Story) -> None:
    before = {role: story.core.pod_names(role) for role in (*ROLES, "redis")}
    with story.client.traffic(story.visitors):
        story.release.upgrade(
            core={
                "registration": {"maxExpiresSeconds": 1800},
                "sip": {"maxHeaders": 100},
                "pcscf": {"service": {"type": "NodePort"}},
            }
        )
        assert story.core.is_ready(), "Helm returned too soon"
        story.core.settle()
    rolled = {role for role, pods in before.items() if not pods & story.core.pod_names(role)}
    assert rolled == {"pcscf", "icscf", "scscf"}, rolled

    service = story.namespace.get("service", "ims-pcscf")["spec"]
    assert sorted((port["protocol"], port["port"]) for port in service["ports"]) == [("TCP", 5060), ("UDP", 5060)]
    assert (service["type"], service["externalTrafficPolicy"]) == ("NodePort", "Local")
    for transport in ("udp", "tcp"):
        assert ";expires=1800" in story.client.register(story.visitors[:1], transport)
    story.assert_intact()


def deleted_children_come_back(story: Story) -> None:
    def comes_back(kind: str, name: str) -> None:
        old = story.namespace.get(kind, name)["metadata"]["uid"]
        story.namespace.kubectl("delete", kind, name, "--wait=false")
        until(
            f"a new {kind} {name}", lambda: story.namespace.find(kind, name).get("metadata", {}).get("uid", old) != old
        )

    old_pods = story.core.pod_names("scscf") | story.core.pod_names("redis")
    comes_back("configmap", "ims-directory")
    comes_back("service", "ims-pcscf")
    comes_back("deployment", "ims-scscf-default")
    story.namespace.kubectl("delete", "pod", *story.core.pod_names("redis"))
    until("new pods", lambda: len(story.core.pod_names("scscf") - old_pods) == len(story.core.pods("redis")) == 1)
    story.assert_intact()


def edits_are_undone(story: Story) -> None:
    def is_undone(kind: str, name: str, path: str, value: object) -> None:
        def content() -> object:
            found = story.namespace.get(kind, name)
            return found.get("spec") or found["data"]

        before = content()
        patch = json.dumps([{"op": "replace", "path": path, "value": value}])
        assert "no change" not in story.namespace.kubectl("patch", kind, name, "--type=json", "--patch", patch)
        until(f"{path} of {kind} {name} to be repaired", lambda: content() == before, 60)

    is_undone("deployment", "ims-icscf", "/spec/replicas", 2)
    is_undone("deployment", "ims-hss", "/spec/template/spec/containers/0/image", "kube-ims:absent")
    is_undone("service", "ims-admin", "/spec/ports/0/targetPort", 1)
    is_undone("service", "ims-pcscf", "/spec/ports/0/port", 5061)
    is_undone("configmap", "ims-directory", "/data/directory.yaml", "hss: []")
    story.assert_intact()


def phones_register_while_there_is_no_operator(story: Story) -> None:
    with story.client.traffic(story.visitors):
        story.release.scale_operator(0)
    story.assert_registrations_kept()
    story.client.register(story.visitors[:5], "tcp")

    story.namespace.kubectl("delete", "service", "ims-admin")
    story.release.scale_operator(1)
    until("the operator to catch up", lambda: story.namespace.find("service", "ims-admin"))
    story.assert_intact()


def writes(namespace: Namespace) -> dict[str, float]:
    """Counted by the API server, because an apply that changes nothing leaves no mark on the object."""
    metrics = namespace.kubectl("get", "--raw", "/metrics")
    count = partial(total, metrics, "apiserver_request_total", verb="APPLY|PATCH|POST|PUT|DELETE", dry_run="")
    # Kubernetes itself writes the status of the children.
    children = {resource: count(resource=resource, subresource="") for resource in CHILD_RESOURCES.split("|")}
    return children | {"imscores": count(resource="imscores")}


def a_killed_operator_comes_back_and_writes_nothing(story: Story) -> None:
    the_columns_show_readiness_and_users(story)
    before, pods = writes(story.namespace), story.core.pod_names()
    assert before["deployments"] > 0 and before["imscores"] > 0, before

    (old,) = story.release.operators()
    story.namespace.kubectl("delete", "pod", name_of(old), "--force", "--grace-period=0")
    until("a new operator to lead", lambda: story.core.leader() not in ("", name_of(old)))
    new = story.namespace.get("pod", story.core.leader())
    passes = {"loop": "reconcile", "result": "ok"}
    until("it to reconcile", lambda: total(story.namespace.metrics(new), "ims_operator_passes_total", **passes))
    time.sleep(QUIET_SECONDS)

    after = writes(story.namespace)
    assert after == before, f"writes: { {kind: after[kind] - before[kind] for kind in after} }"
    assert story.core.pod_names() == pods
    story.assert_intact()
