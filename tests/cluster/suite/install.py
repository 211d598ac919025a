"""Installing, uninstalling and installing again."""

import csv
import json
import re

from core import CHART, CHILDREN, ROLES, follow_notes
from kube import ROOT, name_of, run, until
from story import Story

EXAMPLE = ROOT / "examples/subscribers.csv"


def installs_without_values_into_a_restricted_namespace(story: Story) -> None:
    story.namespace.create()
    story.notes = story.release.install()
    assert story.core.is_ready(), "Helm returned too soon"
    # At once, because --wait promises a core that can register a phone.
    story.core.check()
    story.keys = story.core.keys()
    assert {"ims-admin", "ims-sealing-key", "ims-token-key"} < story.keys.keys(), list(story.keys)


def helm_test_passes_and_cleans_up(story: Story) -> None:
    assert "registered with AKA" in story.release.helm("test", "--logs")
    until("the test's pod to go", lambda: not story.namespace.find("pod", "ims-test"))
    assert json.loads(story.core.ims("subscriber", "list", "--json")) == []


def the_notes_work_as_printed(story: Story) -> None:
    _, exchange, listing = follow_notes(story.notes)
    assert "200 OK" in exchange, exchange
    assert re.search(rf"demo-\w+@{story.core.domain}", listing), listing


def every_pod_is_confined_and_monitored(story: Story) -> None:
    pods = story.namespace.items("pods", "app.kubernetes.io/name=kube-ims")
    components = {name_of(pod): pod["metadata"]["labels"]["app.kubernetes.io/component"] for pod in pods}
    assert set(components.values()) == {*ROLES, "redis", "operator", "jaeger"}, components
    for pod in pods:
        for container in pod["spec"]["containers"] + pod["spec"].get("initContainers", []):
            assert container["securityContext"]["readOnlyRootFilesystem"], name_of(pod)
    for kind in ("pdb", "networkpolicies"):
        assert len(story.namespace.items(kind, story.core.selector)) >= len(ROLES), kind

    # No Prometheus runs here, so this follows the ServiceMonitor to the pods as one would.
    only = ("--set=serviceMonitor.enabled=true", "--show-only=templates/servicemonitor.yaml")
    manifest = run(*story.release.command("template", "ims", CHART, *only))
    as_json = ("patch", "--local", "--type=merge", "--patch={}", "--output=json", "--filename=-")
    monitor = json.loads(story.namespace.kubectl(*as_json, stdin=manifest))["spec"]
    (endpoint,) = monitor["endpoints"]
    scraped = []
    for service in story.namespace.items("services", selector(monitor["selector"]["matchLabels"])):
        for port in (port for port in service["spec"]["ports"] if port["name"] == endpoint["port"]):
            for pod in story.namespace.items("pods", selector(service["spec"]["selector"])):
                metrics = story.namespace.fetch("pods", name_of(pod), port["port"], endpoint["path"])
                assert re.search(r"(?m)^ims_", metrics), name_of(pod)
                scraped.append(components[name_of(pod)])
    assert sorted(scraped) == sorted([*ROLES, "operator"]), scraped


def selector(labels: dict[str, str]) -> str:
    return ",".join(f"{key}={value}" for key, value in labels.items())


def uninstall_keeps_the_subscribers_for_the_next_install(story: Story) -> None:
    story.core.ims("subscriber", "import", "-", stdin=EXAMPLE.read_text())
    card = next(row for row in csv.DictReader(EXAMPLE.read_text().splitlines()) if row["k"])
    register = ["ue", "register", "--pcscf=ims-pcscf", *(f"--{key}={card[key]}" for key in ("imsi", "k", "opc"))]
    story.core.ims(*register)

    story.release.helm("uninstall", "--wait")
    ours = "app.kubernetes.io/name=kube-ims"
    everything = f"imscores,pods,{CHILDREN},clusterroles,clusterrolebindings"
    until("the release's objects to go", lambda: not story.namespace.items(everything, ours))
    kept = {(item["kind"], name_of(item)) for item in story.namespace.items("secrets,pvc", ours)}
    lasting = {("Secret", "ims-sealing-key"), ("Secret", "ims-token-key"), ("PersistentVolumeClaim", "ims-redis")}
    assert kept == lasting, kept

    story.release.values = {}
    follow_notes(story.release.install())
    for key in ("ims-sealing-key", "ims-token-key"):
        assert story.core.keys()[key] == story.keys[key], f"{key} has changed"
    story.core.ims(*register)
    story.client.register(story.visitors[:5])


def an_install_can_follow_an_uninstall_at_once(story: Story) -> None:
    """The old core's objects and pods are then still on their way out."""
    story.release.helm("uninstall")
    story.release.install()
    story.client.register(story.visitors[:5])
    story.core.settle()
    story.release.helm("test")
