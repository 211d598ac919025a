"""TLS and IPsec, on a release of their own in a namespace that allows the host network."""

import json
import shlex
import tempfile
from pathlib import Path

from core import Release
from kube import PATIENCE, ROOT, Json, Namespace, attempt, name_of, run, total, until
from story import Story

NAMESPACE = Namespace("edge")
RELEASE = Release(NAMESPACE, "edge")
SECRET = "pcscf-tls"
IMSI = "001010000004000"
CARD = (f"--imsi={IMSI}", "--k=" + "11" * 16, "--opc=" + "22" * 16)
PASSWORD = ("--impi=soft", "--password=wonderland")


def phones_register_over_tls_and_over_esp_on_the_host_network(_: Story) -> None:
    NAMESPACE.create("privileged")
    create_certificate()
    node = NAMESPACE.items("nodes")[-1]
    address = next(found["address"] for found in node["status"]["addresses"] if found["type"] == "InternalIP")
    ipsec = {
        "hostNetwork": {"nodes": [{"name": name_of(node), "address": address}]},
        "algorithms": every_algorithm(),
        "required": True,
        "natPort": 4500,
    }
    RELEASE.values = {"core": {"pcscf": {"ipsec": ipsec, "tls": {"secretName": SECRET}}, "drain": {"delaySeconds": 0}}}
    RELEASE.install()
    core = RELEASE.core
    assert core.columns()["P-CSCF"] == f"{address}:5060", core.columns()
    added = {
        pod["metadata"]["labels"]["app.kubernetes.io/component"]: capabilities["add"]
        for pod in NAMESPACE.items("pods")
        if "add" in (capabilities := pod["spec"]["containers"][0]["securityContext"]["capabilities"])
    }
    assert added == {"pcscf": ["NET_RAW"]}, added

    core.ims("subscriber", "add", *PASSWORD)
    core.ims("subscriber", "add", *CARD)
    start_phone("softphone", "--pcscf=edge-pcscf:5061", "--transport=tls", "--tls-ca=/ca/tls.crt", *PASSWORD)
    assert "transport=tls" in registered_contact("soft")
    unprotected = attempt(
        *NAMESPACE.command("exec", "deploy/edge-hss", "--", "ims", "ue", "register", f"--pcscf={address}", *CARD)
    )
    assert "SIP/2.0 421 " in unprotected.stdout, unprotected
    start_phone("handset", f"--pcscf={address}", "--ipsec", "--subscribe", *CARD)
    registered_contact(IMSI)
    until("the handset's first NOTIFY", lambda: notifications() > 0, 60)


def an_update_keeps_the_address_and_the_association(_: Story) -> None:
    core, pcscf = RELEASE.core, RELEASE.values["core"]["pcscf"]
    (old,) = core.pods("pcscf")
    RELEASE.upgrade(core={"pcscf": pcscf | {"flowTimerSeconds": 20}})
    core.settle()
    (new,) = core.pods("pcscf")
    assert name_of(new) != name_of(old) and new["status"]["podIP"] == old["status"]["podIP"], new["status"]
    assert total(NAMESPACE.metrics(new), "ims_esp_sets") == 1
    before = notifications()
    core.ims("registration", "deregister", IMSI)
    until("a NOTIFY over the association that the old pod made", lambda: notifications() > before, 60)

    # No Multus runs here, so this is as far as an attachment gets.
    attached = {"hostNetwork": None, "attachment": {"name": "access", "addresses": ["192.0.2.10/24"]}}
    NAMESPACE.kubectl(
        "patch", "imscore/edge", "--type=merge", "--patch", json.dumps({"spec": {"pcscf": {"ipsec": attached}}})
    )
    until(
        "its Deployment",
        lambda: NAMESPACE.get("deployment", "edge-pcscf")["spec"]["strategy"] == {"type": "Recreate"},
        60,
    )
    RELEASE.helm("uninstall")
    NAMESPACE.kubectl("delete", "namespace", NAMESPACE.name, "--wait=false")


def create_certificate() -> None:
    self_signed = shlex.split(
        "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=edge-pcscf "
        "-addext subjectAltName=DNS:edge-pcscf -addext basicConstraints=CA:FALSE"
    )
    with tempfile.TemporaryDirectory() as folder:
        certificate, key = str(Path(folder, "certificate")), str(Path(folder, "key"))
        run(*self_signed, "-out", certificate, "-keyout", key)
        NAMESPACE.kubectl("create", "secret", "tls", SECRET, "--cert", certificate, "--key", key)


def every_algorithm() -> list[str]:
    """As the resource lists them, so that the P-CSCF shows that it knows each."""
    field: Json = json.loads((ROOT / "charts/kube-ims/values.schema.json").read_text())
    for name in ("core", "pcscf", "ipsec", "algorithms"):
        field = field["properties"][name]
    return list(field["items"]["enum"])


def start_phone(name: str, *arguments: str) -> None:
    """A pod in the pod network, which stays registered."""
    container = {
        "name": name,
        "image": RELEASE.core.pods("hss")[0]["spec"]["containers"][0]["image"],
        "command": ["ims-ipsec", "ue", "register", f"--stay={3 * PATIENCE}s", *arguments],
        "securityContext": {"capabilities": {"drop": ["ALL"], "add": ["NET_RAW"]}},
        "volumeMounts": [{"name": "ca", "mountPath": "/ca"}],
    }
    volume = {"name": "ca", "secret": {"secretName": SECRET, "items": [{"key": "tls.crt", "path": "tls.crt"}]}}
    spec = {
        "containers": [container],
        "volumes": [volume],
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 0,
    }
    NAMESPACE.apply("Pod", {"name": name}, spec=spec)


def registered_contact(user: str) -> str:
    (contact,) = until(f"{user} to register", lambda: RELEASE.core.registrations().get(user, {}).get("contacts"), 90)
    return str(contact["contact"])


def notifications() -> int:
    return NAMESPACE.kubectl("logs", "handset").count("notified: ")
