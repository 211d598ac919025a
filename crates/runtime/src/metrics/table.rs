//! Every metric of the project. The manual's page of metrics is printed from here.

use std::marker::PhantomData;

use super::{Counter, Gauge, Histogram, Metric, Series};

/// The type, name, label names and help text of a metric.
pub type Description = (&'static str, &'static str, &'static [&'static str], &'static str);

/// Makes a constant for each row, and a list of all rows. A series is served as `ims_NAME`, or as `ims_NAME_total` if
/// it is a counter.
macro_rules! table {
    ($list:ident; $($constant:ident: $series:ident $name:literal $labels:tt $help:literal;)*) => {
        $(
            #[doc = $help]
            pub const $constant: Metric<$series, { <[&str]>::len(&$labels) }> =
                Metric { name: $name, labels: $labels, help: $help, series: PhantomData };
        )*
        pub const $list: &[Description] = &[$(($series::TYPE_NAME, $name, &$labels, $help)),*];
    };
}

table! {
    OF_THE_ROLES;
    ADMISSION_WAITING: Gauge "admission_waiting" [] "Requests that wait for admission to the core";
    ADMISSION_WINDOW: Gauge "admission_window" [] "Requests that may be in the core at once";
    APPLICATION_SERVER_FAILURES: Counter "application_server_failures" []
        "Requests that an application server failed or left unanswered";
    CALLS_RELEASED: Counter "calls_released" [] "Calls that the network has ended";
    CREDENTIALS_IGNORED: Counter "credentials_ignored" []
        "REGISTERs challenged again because their source failed too often";
    CX_ANSWERS: Counter "cx_answers" ["command", "result"] "Cx requests answered, by command and result";
    CX_CALL_FAILURES: Counter "cx_call_failures" [] "Cx calls that got no result from an HSS replica";
    CX_CALL_SECONDS: Histogram "cx_call_seconds" [] "Time that an HSS replica took to answer";
    CX_PUSHES: Counter "cx_pushes" ["command", "result"] "Requests sent to an S-CSCF, by command and result";
    DIRECTORY_CHANGES: Counter "directory_changes" [] "Versions of the directory taken into use";
    EMERGENCY_REQUESTS: Counter "emergency_requests" ["outcome"]
        "Emergency requests: `routed`, `routed_unregistered`, or `redirected` by a 380";
    ESP_DROPPED: Counter "esp_dropped" ["reason"] "Packets that were refused at the protected ports";
    ESP_SETS: Gauge "esp_sets" [] "Sets of IPsec security associations";
    HISTORY_DROPPED: Counter "history_dropped" [] "Entries for `ims why` that were not stored";
    NAT_KEEP_ALIVES: Counter "nat_keep_alives" ["outcome"]
        "Keep-alives for phones behind NAT: `answered`, `unanswered`, or `skipped` for too many under way";
    REGISTER_OUTCOMES: Counter "register_outcomes" ["cause"]
        "REGISTERs that the P-CSCF answered, and registrations that the S-CSCF ended";
    REGISTRATIONS_RESTORED: Counter "registrations_restored" []
        "Registrations that were restored from the HSS's restoration information";
    SEC_AGREE_REFUSALS: Counter "sec_agree_refusals" ["reason"] "Requests refused by the sec-agree checks";
    SHED: Counter "shed" ["reason"] "Requests that the P-CSCF's admission control refused";
    SIP_CONNECTIONS: Gauge "sip_connections" [] "Open TCP connections";
    SIP_DROPPED: Counter "sip_dropped" ["side", "reason"] "SIP messages and connections dropped without an answer";
    SIP_FAILOVERS: Counter "sip_failovers" [] "SIP requests sent again to another replica";
    SIP_OPEN_TRANSACTIONS: Gauge "sip_open_transactions" [] "SIP requests in progress";
    SIP_REQUEST_DURATION_SECONDS: Histogram "sip_request_duration_seconds" ["side"]
        "Time from a SIP request other than INVITE and ACK to its final response";
    SIP_REQUESTS: Counter "sip_requests" ["side", "direction", "method"] "SIP requests";
    SIP_RESPONSES: Counter "sip_responses" ["side", "direction", "method", "status"] "SIP responses";
    SIP_RETRANSMISSIONS: Counter "sip_retransmissions" ["side", "direction"] "Retransmitted SIP messages";
    STORE_OPERATION_SECONDS: Histogram "store_operation_seconds" ["store", "operation"]
        "Time taken by Redis operations";
    STORE_OPERATIONS: Counter "store_operations" ["store", "operation", "outcome"] "Operations on Redis";
    STORE_RECORDS_SET_ASIDE: Counter "store_records_set_aside" ["store", "kind"]
        "Damaged records that were set aside to be rebuilt";
}

table! {
    OF_THE_OPERATOR;
    OPERATOR_CORES_LED: Gauge "operator_cores_led" [] "Cores whose Lease this operator holds";
    OPERATOR_CORES: Gauge "operator_cores" [] "Cores that this operator knows of";
    OPERATOR_PASS_SECONDS: Histogram "operator_pass_seconds" ["loop"] "The time of a pass";
    OPERATOR_PASSES: Counter "operator_passes" ["loop", "result"] "Passes of the operator's loops";
    OPERATOR_USERS_MOVED: Counter "operator_users_moved" [] "Users moved to another pool";
    OPERATOR_WRITES: Counter "operator_writes" ["kind"]
        "Objects created, changed or deleted, apart from Leases and Events";
}
