//! An entry as the admin API shows it, with the ladder diagram of its messages.

use ims_runtime::UnixTime;
use ims_sip::Status;

use crate::wire::{RegisterAttempt, Rung};
use crate::{AuthStep, Cause, HistoryEntry};

/// `trace_url` is where Jaeger's pages are.
pub(crate) fn attempt(entry: &HistoryEntry, trace_url: Option<&str>) -> RegisterAttempt {
    let some = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    let trace_id = some(&entry.trace_id);
    RegisterAttempt {
        at: UnixTime::from_millis(entry.at).to_string(),
        impi: entry.impi.clone(),
        cause: entry.cause().label().into(),
        detail: some(&entry.detail),
        source: some(&entry.source),
        user_agent: some(&entry.user_agent),
        trace_url: trace_url
            .zip(trace_id.as_ref())
            .map(|(url, id)| format!("{}/trace/{id}", url.trim_end_matches('/'))),
        trace_id,
        ladder: rungs(entry),
    }
}

fn rungs(entry: &HistoryEntry) -> Vec<Rung> {
    let Some(status) = u16::try_from(entry.status).ok().and_then(Status::new) else { return Vec::new() };
    let carried = match entry.step() {
        AuthStep::Opening => "",
        AuthStep::Response => " + response",
        AuthStep::Auts => " + AUTS",
    };
    let request = format!("REGISTER{carried}{}", if entry.is_inside_ipsec { " in ESP" } else { "" });
    let response = format!("{} {}", status.code(), status.reason());
    let rung = |from: usize, to: usize, label: &str| Rung {
        from: Rung::PARTIES[from].into(),
        to: Rung::PARTIES[to].into(),
        label: label.into(),
    };

    let last = entry.role() as usize + 1;
    let mut rungs: Vec<_> = (0..last).map(|at| rung(at, at + 1, if at == 0 { &request } else { "REGISTER" })).collect();
    if matches!(entry.cause(), Cause::IcscfUnreachable | Cause::ScscfUnreachable) && last + 1 < Rung::PARTIES.len() {
        rungs.push(rung(last, last + 1, "REGISTER, in vain"));
    }
    let code = status.code().to_string();
    rungs.extend((0..last).rev().map(|at| rung(at + 1, at, if at == 0 { &response } else { &code })));
    rungs
}
