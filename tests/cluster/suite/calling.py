"""A phone in one pod calls and messages a phone in another, through the Service."""

import hashlib
import json
from urllib.parse import urlencode

from core import Core
from kube import PATIENCE, Json, until
from phones import PASSWORD
from registering import is_complete
from story import Story

NUMBERS = {"caller": "+15555550151", "callee": "+15555550152"}
TEXT = "Lunch at noon?"
# The I-CSCF does not stay on a call's path.
ROLES_BY_METHOD = {"INVITE": {"pcscf", "icscf", "scscf"}, "ACK": {"pcscf", "scscf"}, "BYE": {"pcscf", "scscf"}}


def a_call_and_a_message_arrive_and_the_call_is_one_trace(story: Story) -> None:
    namespace, domain = story.namespace, story.core.domain
    rows = "".join(f"{name},sip:{name}@{domain} tel:{number},{PASSWORD}\n" for name, number in NUMBERS.items())
    story.core.ims("subscriber", "import", "-", stdin="impi,impu,password\n" + rows)
    start_phone(story.core, "callee", "register", f"--stay={PATIENCE}s")
    until("the callee to register", lambda: story.core.registrations().get("callee", {}).get("contacts"), 90)

    def await_line(start: str) -> str:
        def find() -> str | None:
            lines = namespace.kubectl("logs", "callee").splitlines()
            return next((line for line in lines if line.startswith(start)), None)

        return until(f"the callee to print {start!r}", find, 60)

    target = f"tel:{NUMBERS['callee']}"
    run_caller(story, target)
    answered = await_line("answered")
    assert f"sip:caller@{domain}" in answered, answered
    ended = await_line("ended")
    assert "BYE" in ended, ended

    run_caller(story, f"sip:callee@{domain}", f"--message={TEXT}")
    message = await_line("message")
    assert hashlib.sha256(TEXT.encode()).hexdigest() in message, message
    namespace.kubectl("delete", "pod", "callee")

    # The message went to another identity, so this finds the call's requests alone.
    query = urlencode({"service": "pcscf", "tags": json.dumps({"sip.to": target})})

    def traces_when_whole() -> list[Json] | None:
        traces = json.loads(namespace.fetch("services", "ims-jaeger", 16686, f"/api/traces?{query}"))["data"]
        return traces if any(map(is_whole_call, traces or [])) else None

    (trace,) = until(f"a trace with {ROLES_BY_METHOD}", traces_when_whole, 60)
    (root,) = (span for span in trace["spans"] if not span["references"])
    assert "INVITE" in root["operationName"], root
    print(f"    {len(trace['spans'])} spans")


def is_whole_call(trace: Json) -> bool:
    def roles(method: str) -> set[str]:
        spans = (span for span in trace["spans"] if method in span["operationName"].split())
        return {trace["processes"][span["processID"]]["serviceName"] for span in spans}

    return is_complete(trace) and all(roles(method) == wanted for method, wanted in ROLES_BY_METHOD.items())


def run_caller(story: Story, *arguments: str) -> None:
    def outcome() -> str | None:
        phase = str(story.namespace.get("pod", "caller")["status"]["phase"])
        return phase if phase in ("Succeeded", "Failed") else None

    start_phone(story.core, "caller", "call", *arguments)
    assert until("the caller to finish", outcome, 120) == "Succeeded", story.namespace.kubectl("logs", "caller")
    story.namespace.kubectl("delete", "pod", "caller")


def start_phone(core: Core, name: str, *arguments: str) -> None:
    """Runs `ims ue` in a pod with the user's name. It deregisters when it ends."""
    phone = [f"--pcscf={core.name}-pcscf", f"--domain={core.domain}", f"--impi={name}", f"--password={PASSWORD}"]
    container = {
        "name": name,
        "image": core.pods("hss")[0]["spec"]["containers"][0]["image"],
        "command": ["ims", "ue", *arguments, *phone, "--deregister"],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    security = {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
    spec = {"containers": [container], "securityContext": security, "restartPolicy": "Never"}
    # The Services would otherwise give it variables that start with IMS_, as its settings do.
    core.namespace.apply("Pod", {"name": name}, spec=spec | {"enableServiceLinks": False})
