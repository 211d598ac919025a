"""The cluster test. Its steps build on each other, so it stops at the first that fails. Started by ../run."""

import argparse
import sys
import time
from collections.abc import Callable

import calling
import changes
import install
import outages
import protecting
import refusals
import registering
import replicating
import scaling
import sharing
import surviving
from kube import attempt, name_of
from story import Story

Step = Callable[[Story], None]

STEPS: list[Step] = [
    install.installs_without_values_into_a_restricted_namespace,
    install.helm_test_passes_and_cleans_up,
    install.the_notes_work_as_printed,
    registering.sipp_registers_over_udp_and_tcp,
    registering.the_columns_show_readiness_and_users,
    registering.jaeger_has_one_trace_of_a_register_through_four_services,
    install.every_pod_is_confined_and_monitored,
    scaling.three_replicas_all_take_traffic,
    calling.a_call_and_a_message_arrive_and_the_call_is_one_trace,
    scaling.registrations_go_on_from_a_fixed_port_when_a_pod_is_deleted,
    scaling.an_autoscaler_takes_over_running_pods,
    scaling.a_pool_serves_its_capability_and_is_pruned,
    changes.an_upgrade_rolls_the_pods_and_keeps_both_ports,
    changes.deleted_children_come_back,
    changes.edits_are_undone,
    changes.phones_register_while_there_is_no_operator,
    changes.a_killed_operator_comes_back_and_writes_nothing,
    refusals.invalid_resources_are_refused,
    refusals.mistyped_values_are_refused,
    refusals.the_admin_api_needs_the_token,
    refusals.cx_needs_a_client_certificate,
    install.uninstall_keeps_the_subscribers_for_the_next_install,
    install.an_install_can_follow_an_uninstall_at_once,
    protecting.phones_register_over_tls_and_over_esp_on_the_host_network,
    protecting.an_update_keeps_the_address_and_the_association,
    surviving.a_core_of_two_pools_is_installed,
    outages.registered_phones_call_while_the_subscriber_store_is_down,
    outages.a_call_is_ended_while_the_state_store_is_down,
    surviving.a_pod_of_each_role_is_deleted,
    surviving.a_pool_grows_from_one_to_four_and_shrinks_to_one,
    surviving.an_upgrade_replaces_every_pod,
    surviving.a_pool_is_scaled_to_zero_and_comes_back,
    surviving.the_operator_is_killed_halfway_through_a_drain,
    surviving.a_removed_pool_stays_until_all_its_users_fit_elsewhere,
    surviving.the_core_of_two_pools_is_uninstalled,
    replicating.a_core_with_replicated_redis_is_installed,
    replicating.both_masters_hang_and_are_deleted,
    replicating.the_core_with_replicated_redis_is_uninstalled,
    sharing.an_operator_alone_runs_a_resource_with_only_a_domain,
    sharing.two_cores_share_a_namespace,
    sharing.operators_of_two_releases_do_not_fight,
    sharing.deleting_one_core_leaves_the_other,
    sharing.the_operator_handles_its_corner_cases,
]

INSTALL = install.installs_without_values_into_a_restricted_namespace
CLIENT = registering.sipp_registers_over_udp_and_tcp
# What a step builds on, by its full name or else its module's. Without an entry, that is CLIENT.
NEEDS: dict[str, list[Step]] = {
    "install": [INSTALL],
    "install.every_pod_is_confined_and_monitored": [
        registering.jaeger_has_one_trace_of_a_register_through_four_services
    ],
    "install.uninstall_keeps_the_subscribers_for_the_next_install": [CLIENT],
    "install.an_install_can_follow_an_uninstall_at_once": [CLIENT],
    "registering.sipp_registers_over_udp_and_tcp": [INSTALL],
    "calling": [registering.jaeger_has_one_trace_of_a_register_through_four_services],
    "scaling": [scaling.three_replicas_all_take_traffic, CLIENT],
    "protecting": [protecting.phones_register_over_tls_and_over_esp_on_the_host_network],
    "surviving": [surviving.a_core_of_two_pools_is_installed],
    "outages": [
        surviving.a_core_of_two_pools_is_installed,
        outages.registered_phones_call_while_the_subscriber_store_is_down,
    ],
    "replicating": [replicating.a_core_with_replicated_redis_is_installed],
    "sharing": [sharing.an_operator_alone_runs_a_resource_with_only_a_domain],
    "sharing.operators_of_two_releases_do_not_fight": [sharing.two_cores_share_a_namespace],
    "sharing.deleting_one_core_leaves_the_other": [sharing.two_cores_share_a_namespace],
}


def full_name(step: Step) -> str:
    return f"{step.__module__}.{step.__name__}"


def choose(words: list[str]) -> list[Step]:
    """The steps whose full names have one of the words, and those that they build on. No word means all."""
    for word in words:
        if not any(word in full_name(step) for step in STEPS):
            sys.exit(f"no step has {word!r} in its name; the steps are:\n" + "\n".join(map(full_name, STEPS)))
    chosen = {step for step in STEPS if not words or any(word in full_name(step) for word in words)}
    for step in reversed(STEPS):
        if step in chosen:
            chosen.update(NEEDS.get(full_name(step), NEEDS.get(step.__module__, [CLIENT])))
    return [step for step in STEPS if step in chosen]


def describe_cluster(story: Story) -> None:
    """Prints what explains a failure, since the cluster is about to go."""

    def show(*command: str) -> None:
        done = attempt(*command)
        print("$", *command, "\n" + done.stdout + done.stderr)

    show("kubectl", "get", "imscores,pods", "--all-namespaces", "--output=wide")
    for namespace in (story.namespace, *(part.NAMESPACE for part in (protecting, surviving, replicating, sharing))):
        show(*namespace.command("get", "events", "--field-selector=type=Warning"))
        for pod in namespace.items("pods"):
            show(*namespace.command("logs", name_of(pod), "--all-containers", "--tail=20"))


def main() -> None:
    if not __debug__:
        sys.exit("PYTHONOPTIMIZE turns the assertions off")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", action="append", default=[], metavar="WORD", help="run only steps with this in their name"
    )
    parser.add_argument("--list", action="store_true", help="print the steps, and run none")
    options = parser.parse_args()
    steps = choose(options.only)
    if options.list:
        print(*map(full_name, steps), sep="\n")
        return
    story = Story()
    for step in steps:
        print(step.__name__.replace("_", " "))
        start = time.monotonic()
        try:
            step(story)
        except Exception:
            describe_cluster(story)
            print("FAILED:", step.__name__)
            raise
        print(f"    ok in {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main()
