"""An ImsCore and the Helm release that makes one."""

import json
import re
from dataclasses import dataclass, field

from kube import PATIENCE, ROOT, Json, Namespace, condition, name_of, run, total, until

CHART = str(ROOT / "charts/kube-ims")
DOMAIN = "ims.mnc001.mcc001.3gppnetwork.org"
ROLES = ("pcscf", "icscf", "scscf", "hss")
OWNED = "app.kubernetes.io/managed-by=ims-operator"
# What a core owns, and so what must go with it.
CHILDREN = "deployments,statefulsets,services,configmaps,serviceaccounts,roles,rolebindings,pdb,hpa,networkpolicies"


def is_serving(pod: Json) -> bool:
    return condition(pod, "Ready").get("status") == "True" and "deletionTimestamp" not in pod["metadata"]


@dataclass(frozen=True)
class Core:
    namespace: Namespace
    name: str
    domain: str = DOMAIN

    @property
    def selector(self) -> str:
        return f"app.kubernetes.io/instance={self.name},{OWNED}"

    def resource(self) -> Json:
        return self.namespace.get("imscore", self.name)

    def pods(self, role: str = "") -> list[Json]:
        return self.namespace.items("pods", self.selector + (f",app.kubernetes.io/component={role}" if role else ""))

    def pod_names(self, role: str = "") -> set[str]:
        return {name_of(pod) for pod in self.pods(role)}

    def is_ready(self) -> bool:
        resource = self.resource()
        is_current = resource["status"]["observedGeneration"] == resource["metadata"]["generation"]
        return bool(is_current and condition(resource, "Ready").get("status") == "True")

    def settle(self) -> None:
        """Waits until it is Ready, and no pod is starting or draining."""
        until(f"{self.name} to settle", lambda: all(map(is_serving, self.pods())) and self.is_ready())

    def columns(self) -> dict[str, str]:
        """What `kubectl get` prints, by heading."""
        header, row = self.namespace.kubectl("get", "imscore", self.name).splitlines()
        return {cell[1]: row[cell.start() : cell.end() + 1].split(" ")[0] for cell in re.finditer(r"(\S+) *", header)}

    def directory(self) -> str:
        return str(self.namespace.find("configmap", f"{self.name}-directory").get("data", {}).get("directory.yaml", ""))

    def leader(self) -> str:
        """The operator pod that holds the core's Lease."""
        return str(self.namespace.get("lease", f"imscore-{self.name}")["spec"].get("holderIdentity", "")).partition(
            "_"
        )[0]

    def keys(self) -> dict[str, Json]:
        return {name_of(secret): secret["data"] for secret in self.namespace.items("secrets", self.selector)}

    def registers_received(self, pod: Json) -> float:
        return total(self.namespace.metrics(pod), "ims_sip_requests_total", direction="received", method="REGISTER")

    def ims(self, *arguments: str, stdin: str = "") -> str:
        """Runs `ims` in an HSS pod, which knows the admin API and its token."""
        pod = until("an HSS pod", lambda: next(filter(is_serving, self.pods("hss")), None))
        return self.namespace.kubectl("exec", "--stdin", name_of(pod), "--", "ims", *arguments, stdin=stdin)

    def check(self) -> None:
        self.ims("ue", "check", "--pcscf", f"{self.name}-pcscf", "--domain", self.domain)

    def registrations(self) -> dict[str, Json]:
        """By the user part of the private identity."""
        return {found["impi"].split("@")[0]: found for found in json.loads(self.ims("registration", "list", "--json"))}


@dataclass
class Release:
    namespace: Namespace
    name: str
    values: Json = field(default_factory=dict)

    @property
    def core(self) -> Core:
        return Core(self.namespace, self.name)

    def command(self, *arguments: str) -> tuple[str, ...]:
        return ("helm", "--namespace", self.namespace.name, *arguments)

    def helm(self, verb: str, *arguments: str, stdin: str = "") -> str:
        return run(*self.command(verb, self.name, *arguments, f"--timeout={PATIENCE}s"), stdin=stdin)

    def install(self) -> str:
        values = ["--values=-"] if self.values else []
        return self.helm("install", CHART, "--wait", *values, stdin=json.dumps(self.values))

    def upgrade(self, **changes: Json) -> None:
        """Replaces the named keys of each section of the values."""
        for section, keys in changes.items():
            self.values[section] = self.values.get(section, {}) | keys
        self.helm("upgrade", CHART, "--wait", "--values=-", stdin=json.dumps(self.values))

    def operators(self) -> list[Json]:
        selector = f"app.kubernetes.io/instance={self.name},app.kubernetes.io/component=operator"
        return self.namespace.items("pods", selector)

    def scale_operator(self, replicas: int) -> None:
        self.namespace.kubectl("scale", f"deployment/{self.name}-operator", f"--replicas={replicas}")
        until(f"{replicas} operators", lambda: list(map(is_serving, self.operators())) == [True] * replicas)


def follow_notes(notes: str) -> list[str]:
    """Runs the commands of a release's notes as they are printed, and gives what each said."""
    commands = re.findall(r"(?m)^  (\S.*)$", notes.partition("NOTES:")[2])
    assert len(commands) == 3, notes
    return [run("bash", "-o", "pipefail", "-c", command) for command in commands]
