//! Each role's settings file: which field of the spec becomes which key of `ims --config`.

use serde_json::{Value, json};

use super::Input;
use crate::json::without_nulls;
use crate::names::{Owner, Role, suffix};
use crate::spec::{AccessLine, Pool, Trunk};

/// Where the certificates for Cx are mounted.
pub const CX_TLS: &str = "/etc/ims/cx";
/// Where the certificate that phones see is mounted.
pub const ACCESS_TLS: &str = "/etc/ims/tls";

/// A role gets only the keys that it reads, so that a change rolls only the pods that it concerns.
pub fn file(input: &Input, role: Role) -> String {
    let groups = [common(input, role), sip(input, role), stores_and_cx(input, role), role_specific(input, role)];
    let keys = groups.into_iter().filter_map(|group| group.as_object().cloned()).flatten().collect();
    serde_saphyr::to_string(&without_nulls(keys)).expect("JSON can be written as YAML")
}

fn common(Input { spec, .. }: &Input, role: Role) -> Value {
    json!({
        "domain": spec.domain,
        "threads": role.workload(spec).threads,
        "drain_delay": spec.drain.delay_seconds,
        "drain_timeout": spec.drain.timeout_seconds,
        "log": spec.log.level,
        "log_format": spec.log.format,
        "otlp": spec.tracing.endpoint,
        "trace_sampling": spec.tracing.sampling,
        // The HSS reads the numbers of imports and searches as the CSCFs read dialled ones.
        "country_code": spec.calls.country_code,
        "national_prefix": spec.calls.national_prefix,
        "international_prefix": spec.calls.international_prefix,
    })
}

fn sip(Input { spec, owner, .. }: &Input, role: Role) -> Value {
    let trunks: Vec<_> = spec.calls.trunks.iter().flatten().map(Trunk::setting).collect();
    let restoration = spec.icscf.restoration.filter(|_| matches!(role, Role::Icscf)).or(spec.restoration.enabled);
    json!(role.is_cscf().then(|| json!({
        "restoration": restoration,
        "directory_config_map": owner.child(suffix::DIRECTORY),
        "trusted_peers": spec.sip.trusted_peers.as_ref().filter(|peers| !peers.is_empty()),
        "trunk": (!trunks.is_empty()).then_some(trunks),
        "trunk_peers": spec.calls.trunk_peers.as_ref().filter(|peers| !peers.is_empty()),
        "history_time": spec.registration.history_seconds.filter(|_| !matches!(role, Role::Icscf)),
        "ring_time": spec.calls.ring_time_seconds,
        "max_headers": spec.sip.max_headers,
        "max_transactions": spec.sip.max_transactions,
        "max_connections": spec.sip.max_connections,
        "message_timeout": spec.sip.message_timeout_seconds,
    })))
}

fn stores_and_cx(Input { spec, owner, .. }: &Input, role: Role) -> Value {
    let prefix = spec.redis.key_prefix.clone().unwrap_or_else(|| format!("{}.{}", owner.namespace, owner.name));
    json!({
        "redis_prefix": (!matches!(role, Role::Icscf)).then_some(prefix),
        "cx_tls": (!matches!(role, Role::Pcscf)).then_some(CX_TLS),
    })
}

fn role_specific(Input { spec, owner, .. }: &Input, role: Role) -> Value {
    let policy = &spec.registration;
    let lines: Vec<_> = spec.pcscf.access_lines.iter().flatten().map(AccessLine::setting).collect();
    let ipsec = spec.pcscf.ipsec.as_ref();
    match role {
        Role::Pcscf => json!({
            "visited_network_id": spec.pcscf.visited_network_id,
            "nat_without_outbound": spec.pcscf.nat_without_outbound,
            "nat_keep_alive": spec.pcscf.nat_keep_alive_seconds,
            "flow_timer": spec.pcscf.flow_timer_seconds,
            "tcp_flow_timer": spec.pcscf.tcp_flow_timer_seconds,
            "access_line": (!lines.is_empty()).then_some(lines),
            "watch_registrations": spec.pcscf.watch_registrations,
            "emergency_route": spec.pcscf.emergency_route,
            "emergency_numbers": spec.pcscf.emergency_numbers,
            "emergency_unregistered": spec.pcscf.emergency_unregistered,
            "emergency_request_uri": spec.pcscf.emergency_request_uri,
            "overload_control": spec.pcscf.overload_control,
            "gather_time": spec.pcscf.gather_milliseconds.map(|time| format!("{time}ms")),
            "source_auth_failures": spec.pcscf.source_auth_failures,
            "max_protected_phones": ipsec.map(|ipsec| ipsec.max_phones),
            "ipsec": ipsec.map(|_| true),
            "ipsec_address": ipsec.and_then(|ipsec| Some(ipsec.attachment.as_ref()?.ips().collect::<Vec<_>>())),
            "ipsec_algorithms": ipsec.map(|ipsec| &ipsec.algorithms),
            "ipsec_nat_port": ipsec.map(|ipsec| ipsec.nat_port),
            "sec_agree": ipsec.filter(|ipsec| ipsec.required == Some(true)).map(|_| "required"),
            "tls_certificate": spec.pcscf.tls.as_ref().map(|_| ACCESS_TLS),
        }),
        Role::Icscf => json!({"thig": spec.icscf.thig}),
        Role::Scscf(pool) => json!({
            "scscf_name": pool.scscf_name(&spec.domain),
            "min_expires": policy.min_expires_seconds,
            "max_expires": policy.max_expires_seconds,
            "default_expires": policy.default_expires_seconds,
            "max_contacts": policy.max_contacts,
            "reg_await_auth": policy.reg_await_auth_seconds,
            "digest_nonce_lifetime": policy.digest_nonce_lifetime_seconds,
            "digest_next_nonce": policy.digest_next_nonce,
            "wrong_digest": policy.wrong_digest,
            "old_password_lifetime": policy.old_password_lifetime_seconds,
            "pending_challenge": policy.pending_challenge,
            "max_challenges": policy.max_challenges,
            "reauthenticate_after": policy.reauthenticate_after_seconds,
            "reauthentication_time": policy.reauthentication_time_seconds,
            "keep_scscf_name": policy.keep_scscf_name,
            "max_watchers": policy.max_watchers,
            "pool_address": pool_address(owner, pool),
            "proxy_authentication": spec.calls.proxy_authentication,
            "server_timeout": spec.calls.server_timeout_seconds,
            "max_call_time": spec.calls.max_call_time_seconds,
            "max_calls": spec.calls.max_calls,
        }),
        Role::Hss => json!({
            "sqn_ind": spec.hss.sqn_ind,
            "sqn_ind_bits": spec.hss.sqn_ind_bits,
            "trace_url": spec.tracing.ui_url,
        }),
    }
}

fn pool_address(owner: &Owner, pool: &Pool) -> String {
    let port = pool.service.clone().unwrap_or_default().port;
    pool.address.clone().unwrap_or_else(|| format!("{}.{}.svc:{port}", owner.pool_service(pool), owner.namespace))
}
