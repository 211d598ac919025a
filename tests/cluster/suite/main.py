"""The cluster test. Its steps build on each other, so it stops at the first that fails. Started by ../run."""

import sys
import time

import calling
import changes
import install
import protecting
import refusals
import registering
import scaling
import sharing
from kube import attempt, name_of
from story import Story

STEPS = [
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
    sharing.an_operator_alone_runs_a_resource_with_only_a_domain,
    sharing.two_cores_share_a_namespace,
    sharing.operators_of_two_releases_do_not_fight,
    sharing.deleting_one_core_leaves_the_other,
    sharing.the_operator_handles_its_corner_cases,
]


def describe_cluster(story: Story) -> None:
    """Prints what explains a failure, since the cluster is about to go."""

    def show(*command: str) -> None:
        done = attempt(*command)
        print("$", *command, "\n" + done.stdout + done.stderr)

    show("kubectl", "get", "imscores,pods", "--all-namespaces", "--output=wide")
    for namespace in (story.namespace, protecting.NAMESPACE, sharing.NAMESPACE):
        show(*namespace.command("get", "events", "--field-selector=type=Warning"))
        for pod in namespace.items("pods"):
            show(*namespace.command("logs", name_of(pod), "--tail=20"))


def main() -> None:
    if not __debug__:
        sys.exit("PYTHONOPTIMIZE turns the assertions off")
    story = Story()
    for step in STEPS:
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
