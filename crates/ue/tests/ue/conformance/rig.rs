//! A simulator and a phone on one in-memory network, and ways to read the report.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ims_auth::Sqn;
use ims_sip::{HeaderName, Network, Request, Target, Transport};
use ims_ue::conformance::{Case, Check, Config, Fault, Report, Simulator, Verdict};
use ims_ue::{Access, Credentials, Handset, Ipsec, Outgoing, Protection};

use crate::support::{identity, keys, ok};

pub const PHONE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
pub const SIMULATOR: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 9)), 5060);
pub const EXPIRES: u32 = 600_000;

pub struct Bench {
    pub network: Network,
    pub config: Config,
    pub access: Access,
    pub credentials: Credentials,
}

impl Bench {
    pub fn new(cases: &[Case]) -> Self {
        let network = Network::new();
        let config = Config::new(SIMULATOR, identity(), keys());
        let access = Access::new(PHONE, Target::udp(SIMULATOR));
        Self {
            config: Config { network: Some(network.clone()), cases: cases.to_vec(), seed: 1, ..config },
            access: Access { network: Some(network.clone()), ipsec: Some(Ipsec::default()), seed: Some(2), ..access },
            credentials: Credentials::aka(keys(), Sqn::ZERO),
            network,
        }
    }

    pub fn over(mut self, transport: Transport) -> Self {
        self.access.pcscf.transport = transport;
        self
    }

    /// Runs the simulator to its end, while the phone does `script` and then nothing.
    pub async fn run(self, script: impl AsyncFnOnce(&mut Handset)) -> Report {
        let simulator = Simulator::open(self.config).expect("a free address");
        let mut handset = Handset::open(identity(), self.credentials, self.access).expect("a free address");
        tokio::join!(simulator.run(|_| {}), script(&mut handset)).0
    }

    /// The phone does all that it would, with `fault` done to each request. Its own failures are for the report to show.
    pub async fn with_hook(self, fault: impl FnMut(&mut Outgoing) + Send + 'static) -> Report {
        self.run(async |handset| {
            handset.on_send(fault);
            if handset.register(EXPIRES).await.is_ok() {
                let _ = handset.subscribe().await;
            }
        })
        .await
    }

    /// The phone's one fault is what `fault` does to its answer to the challenge.
    pub async fn with_answer(self, fault: impl FnOnce(&mut Outgoing)) -> Report {
        self.run(async |handset| {
            let right = answer_challenge(handset).await;
            let mut wrong = right.clone();
            fault(&mut wrong);
            if handset.exchange(wrong).await.is_ok_and(|response| response.status().is_success()) {
                go_on(handset, &right).await;
            }
        })
        .await
    }
}

/// Gets a valid challenge and gives the REGISTER that answers it, not yet sent.
pub async fn answer_challenge(handset: &mut Handset) -> Outgoing {
    let first = handset.begin(EXPIRES);
    let challenge = handset.exchange(first).await.expect("a 401");
    let answer = handset.answer(&challenge).expect("a valid challenge");
    assert_eq!(answer.way, Protection::Temporary);
    answer
}

/// Subscribes as if `answer` had been sent as it stands. The true 200 repeats the fault, and the phone would object.
pub async fn go_on(handset: &mut Handset, answer: &Outgoing) {
    handset.accept(&ok(&answer.request, EXPIRES)).expect("a registration");
    handset.subscribe().await.expect("a subscription");
}

/// Replaces a header with what `change` makes of it.
pub fn edit(request: &mut Request, name: &'static str, change: impl FnOnce(&str) -> String) {
    let name = HeaderName::new(name);
    let before = request.headers().all(name).collect::<Vec<_>>().join(",");
    let after = change(&before);
    assert_ne!(before, after, "the edit changes nothing");
    request.headers_mut().set(name, after);
}

pub fn failed(report: &Report) -> Vec<(Case, Check)> {
    let failed = report.findings.iter().filter(|finding| matches!(finding.verdict, Verdict::Fail(_)));
    failed.map(|finding| (finding.case, finding.check)).collect()
}

#[track_caller]
pub fn assert_passes(report: &Report) {
    let others: Vec<_> = report.findings.iter().filter(|finding| finding.verdict != Verdict::Pass).collect();
    assert!(report.passed() && others.is_empty(), "{others:#?}");
}

pub fn verdict(report: &Report, check: Check) -> &Verdict {
    &report.findings.iter().find(|finding| finding.check == check).expect("a check of this run").verdict
}

#[track_caller]
pub fn fault(report: &Report, check: Check) -> &Fault {
    match verdict(report, check) {
        Verdict::Fail(fault) => fault,
        other => panic!("{check:?} is {other:?}"),
    }
}

/// The fault of `check`, which must be the only one to fail, with `not_reached` others not reached.
#[track_caller]
pub fn only_fault(report: &Report, check: Check, not_reached: usize) -> &Fault {
    let failed: Vec<_> = failed(report).into_iter().map(|(_, check)| check).collect();
    assert_eq!((failed, report.counts()[2]), (vec![check], not_reached), "{report:#?}");
    assert!(!report.passed());
    fault(report, check)
}
