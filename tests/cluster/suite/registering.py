"""Phones register through the Service, and the core shows it."""

import json
import re
from urllib.parse import urlencode

from core import ROLES
from kube import Json, until
from phones import imsis
from story import Story


def sipp_registers_over_udp_and_tcp(story: Story) -> None:
    over_tcp = imsis(3000, 10)
    story.client.start()
    story.client.provision(story.residents + story.visitors + over_tcp)
    story.client.register(story.residents, "udp")
    story.client.register(over_tcp, "tcp")
    registrations = story.core.registrations()
    for users, transport in ((story.residents, "udp"), (over_tcp, "tcp")):
        for user in users:
            (contact,) = registrations[user]["contacts"]
            assert f"transport={transport}" in contact["contact"].lower(), contact

    # Later steps take a removal that succeeds as proof of a binding, so one without a binding must fail.
    succeeded, messages = story.client.try_register(over_tcp[:1], "udp", expires=0)
    assert not succeeded and "SIP/2.0 481 " in messages, messages

    why = ("why", over_tcp[0], "--last=0")
    until("`ims why` to name the refusal", lambda: "No such contact is registered" in story.core.ims(*why))


def the_columns_show_readiness_and_users(story: Story) -> None:
    subscribers = json.loads(story.core.ims("subscriber", "list", "--json"))
    expected = {
        "READY": "True",
        "REGISTERED": str(sum(found["state"] == "registered" for found in story.core.registrations().values())),
        "SUBSCRIBERS": str(len(subscribers)),
    }
    until(f"the columns {expected}", lambda: story.core.columns().items() >= expected.items(), 90)
    address = story.namespace.get("service", "ims-pcscf")["spec"]["clusterIP"]
    assert story.core.columns()["P-CSCF"].startswith(address), story.core.columns()


def jaeger_has_one_trace_of_a_register_through_four_services(story: Story) -> None:
    story.release.upgrade(jaeger={"enabled": True})
    story.core.settle()
    call_id = re.findall(r"Call-ID: (\S+)", story.client.register(story.visitors[:1]))[0]
    query = urlencode({"service": "pcscf", "tags": json.dumps({"sip.call_id": call_id, "sip.status_code": "200"})})

    def traces_when_complete() -> list[Json] | None:
        traces = json.loads(story.namespace.fetch("services", "ims-jaeger", 16686, f"/api/traces?{query}"))["data"]
        return traces if traces and all(map(is_complete, traces)) else None

    (trace,) = until(f"a trace of {call_id} with spans from {ROLES}", traces_when_complete, 60)
    (root,) = (span for span in trace["spans"] if not span["references"])
    assert "REGISTER" in root["operationName"], root
    assert trace["processes"][root["processID"]]["serviceName"] == "pcscf", root
    print(f"    {len(trace['spans'])} spans")


def is_complete(trace: Json) -> bool:
    """Each service exports its spans in its own time."""
    services = {trace["processes"][span["processID"]]["serviceName"] for span in trace["spans"]}
    parents = {parent["spanID"] for span in trace["spans"] for parent in span["references"]}
    return services == set(ROLES) and parents <= {span["spanID"] for span in trace["spans"]}
