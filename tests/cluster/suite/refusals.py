"""What the chart, the API server and the core refuse. Each refusal has its accepted twin beside it."""

import base64
import json
import shlex
import subprocess
import tempfile
from pathlib import Path

from core import CHART
from kube import ROOT, Json, attempt, refusal, run, until
from phones import POD
from story import Story

# The exit codes of curl when a server takes the connection and then ends it, at whichever moment.
CURL_CUT_OFF = {16, 18, 35, 52, 55, 56, 92}
HOSTS = {"hostNetwork": {"nodes": [{"name": "a", "address": "192.0.2.1"}]}}


def attached(*addresses: str) -> Json:
    return {"attachment": {"name": "access", "addresses": addresses}}


INVALID: list[tuple[Json, str]] = [
    ({"domain": None}, "spec.domain: Required value"),
    ({"domain": "Not A Domain"}, "must be a DNS name"),
    ({"icscf": {"replica": 2}}, 'unknown field "spec.icscf.replica"'),
    ({"icscf": {"autoscaling": {"minReplicas": 3, "maxReplicas": 2}}}, "minReplicas must not be above maxReplicas"),
    ({"scscf": {"pools": [{"name": "a"}, {"name": "a"}]}}, "Duplicate value"),
    ({"scscf": {"pools": [{"name": "a", "weight": 0}]}}, "at least one pool needs a weight above 0"),
    ({"scscf": {"pools": [{"name": "a", "drain": True}, {"name": "b", "replicas": 0}]}}, "replicas and no drain"),
    ({"icscf": {"replicas": 0}}, "greater than or equal to 1"),
    ({"restoration": {"movesPerSecond": 0}}, "greater than or equal to 1"),
    ({"registration": {"maxExpiresSeconds": 30}}, "must not be above maxExpiresSeconds"),
    ({"pcscf": {"service": {"nodePort": 30060}}}, "need the type NodePort or LoadBalancer"),
    ({"sip": {"trustedPeers": ["everyone"]}}, "must be a network"),
    ({"pcscf": {"ipsec": {}}}, "ESP cannot pass a Service"),
    ({"pcscf": {"ipsec": HOSTS | attached("192.0.2.1/24")}}, "give one of hostNetwork and attachment"),
    ({"pcscf": {"ipsec": HOSTS, "replicas": 2}}, "leave out replicas"),
    ({"pcscf": {"ipsec": HOSTS | {"natPort": 5060}}}, "which SIP uses"),
    ({"pcscf": {"ipsec": HOSTS | {"algorithms": ["null/null"]}}}, "Unsupported value"),
    ({"pcscf": {"ipsec": {"hostNetwork": {"nodes": [{"name": "a", "address": "a"}]}}}}, "must be an IP address"),
    ({"pcscf": {"ipsec": attached("192.0.2.1")}}, "with its prefix length"),
    ({"pcscf": {"ipsec": attached("192.0.2.1/24", "192.0.2.2/24")}}, "one IPv4 address and one IPv6"),
    (
        {"pcscf": {"ipsec": attached("192.0.2.1/24"), "podAnnotations": {"k8s.v1.cni.cncf.io/networks": "b"}}},
        "leave it out of podAnnotations",
    ),
    ({"pcscf": {"tls": {"secretName": "a", "port": 5060}}}, "must differ from service.port"),
    ({"pcscf": {"tls": {"secretName": "a", "nodePort": 30061}}}, "tls.nodePort needs"),
]


def invalid_resources_are_refused(story: Story) -> None:
    def manifest(spec: Json) -> str:
        head = {"apiVersion": "kube-ims.io/v1alpha1", "kind": "ImsCore", "metadata": {"name": "trial"}}
        return json.dumps(head | {"spec": {"domain": "ims.test"} | spec})

    create = story.namespace.command("create", "--dry-run=server", "--filename=-")
    run(*create, stdin=manifest({}))
    run(*create, stdin=manifest({"pcscf": {"ipsec": attached("192.0.2.1/24", "2001:db8::1/64")}}))
    for example in sorted((ROOT / "deploy/examples").iterdir()):
        run(*create, stdin=example.read_text())
    for spec, reason in INVALID:
        assert reason in (error := refusal(*create, stdin=manifest(spec))), error
    patch = ("patch", "imscore", "ims", "--type=merge", '--patch={"spec": {"domain": "other.test"}}')
    assert "cannot change" in (error := refusal(*story.namespace.command(*patch))), error


def mistyped_values_are_refused(story: Story) -> None:
    template = story.release.command("template", "ims", CHART, "--set")
    run(*template, "core.icscf.replicas=2,operator.replicas=2,jaeger.enabled=true")
    for value, named in {
        "core.icscf.replica=2": "'replica'",
        "core.icscf.replicas=two": "/core/icscf/replicas",
        "core.scscf.pools[0].name=a,core.scscf.pools[0].wieght=1": "'wieght'",
        "operator.resources.limit.cpu=1": "'limit'",
        "jeager.enabled=true": "'jeager'",
        "core.enabled=false,operator.enabled=false": "nothing to install",
    }.items():
        assert named in (error := refusal(*template, value)), error


def the_admin_api_needs_the_token(story: Story) -> None:
    def status(*options: str) -> str:
        curl = ("curl", "--silent", "--max-time", "20", "--output", "/dev/null", "--write-out", "%{http_code}")
        return run(*story.client.command(*curl, *options, "http://ims-admin:8080/v1/subscribers"))

    story.client.write("/tmp/token", "Authorization: Bearer " + decoded(story.keys["ims-admin"]["token"]))
    answers = status(), status("--oauth2-bearer", "wrong"), status("--header", "@/tmp/token")
    assert answers == ("401", "401", "200"), answers


def cx_needs_a_client_certificate(story: Story) -> None:
    (hss,) = story.core.pods("hss")
    for name, data in certificates_of(story, "icscf").items():
        story.client.write(f"/tmp/{name}", decoded(data))
    with tempfile.TemporaryDirectory() as folder:
        key = Path(folder, "key")
        self_signed = shlex.split(
            "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=icscf"
        )
        story.client.write("/tmp/stranger.pem", run(*self_signed, "-keyout", str(key)) + key.read_text())

    def call(scheme: str, *options: str) -> subprocess.CompletedProcess[str]:
        return attempt(
            *story.client.command(
                *("curl", "--silent", "--show-error", "--include", "--max-time", "10", "--cacert", "/tmp/ca.crt"),
                *("--connect-to", f"::{bracketed(hss['status']['podIP'])}:", "--http2-prior-knowledge"),
                *("--header", "content-type: application/grpc", "--data", "", *options),
                f"{scheme}://hss:50051/kube_ims.cx.v1.Hss/LocationInfo",
            )
        )

    def is_served() -> bool:
        return "grpc-status" in call("https", "--cert", "/tmp/tls.crt", "--key", "/tmp/tls.key").stdout

    # Where network policies are enforced, they would hide whether TLS refuses anything.
    opening = {
        "podSelector": {"matchLabels": {"app.kubernetes.io/component": "hss"}},
        "ingress": [{"from": [{"podSelector": {"matchLabels": {"app": POD}}}]}],
    }
    story.namespace.apply("NetworkPolicy", {"name": POD}, "networking.k8s.io/v1", spec=opening)
    until("Cx to answer a CSCF's certificate", is_served, 60)
    for refused in (call("https"), call("https", "--cert", "/tmp/stranger.pem"), call("http")):
        assert refused.returncode in CURL_CUT_OFF and "grpc-status" not in refused.stdout, refused
    assert is_served()
    story.namespace.kubectl("delete", "networkpolicy", POD)


def certificates_of(story: Story, role: str) -> Json:
    (pod,) = story.core.pods(role)
    (secret,) = (volume["secret"]["secretName"] for volume in pod["spec"]["volumes"] if "secret" in volume)
    return dict(story.namespace.get("secret", secret)["data"])


def bracketed(ip: str) -> str:
    return f"[{ip}]" if ":" in ip else ip


def decoded(data: str) -> str:
    return base64.b64decode(data).decode()
