//! The network's side of each case: which message is sent when, and how long the next is awaited.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ims_auth::{Ind, Rand, Sqn};
use ims_esp::{SaSet, SequenceNumbers};
use ims_ipsec::{Associations, Mode, Offer, SaEndpoint, Spi};
use ims_sip::{Method, Request, Uri};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

use super::judge::{card_sqn, host_names, judge, security_client_of};
use super::ports::{PendingRequest, Ports};
use super::transcript::{Challenge, Exchange, RawRequest, Received, SaPath, Transcript};
use super::{Case, Config, Report, StartError, messages};

/// Via and a few contacts. Each look-up can take five seconds.
const MAX_HOST_NAMES: usize = 4;
/// The time allowed for the last messages, on which no verdict depends.
const CLOSING_TIME: Duration = Duration::from_secs(2);

pub struct Simulator {
    config: Config,
    ports: Ports,
    random: StdRng,
    sqn: Sqn,
    /// The unprotected REGISTER that ended a case. It opens the next.
    unanswered: Option<PendingRequest>,
}

impl Simulator {
    /// Listens from now on. Call it inside a tokio runtime.
    pub fn open(config: Config) -> Result<Self, StartError> {
        let (ports, random) = (Ports::open(&config)?, StdRng::seed_from_u64(config.seed));
        Ok(Self { ports, random, sqn: config.sqn, unanswered: None, config })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.ports.plain.local_addr()
    }

    /// Runs the cases. `on_wait` is told of each that cannot begin until the phone starts a registration.
    pub async fn run(mut self, mut on_wait: impl FnMut(Case)) -> Report {
        let (mut findings, mut absent) = (Vec::new(), None);
        let cases = self.config.cases.clone();
        for case in Case::ALL.into_iter().filter(|case| cases.contains(case)) {
            if self.unanswered.is_none() && absent.is_none() {
                on_wait(case);
                match self.ports.opening(self.config.attach_time).await {
                    Ok(pending) => self.unanswered = Some(pending),
                    Err(silence) => absent = Some(format!("no REGISTER came {silence}")),
                }
            }
            let transcript = match self.unanswered.take() {
                Some(first) => self.play(case, first).await,
                None => Transcript::NotStarted(absent.clone().unwrap_or_default()),
            };
            findings.extend(judge(case, &transcript, &self.config.identity, &self.config.keys));
        }
        if let Some(PendingRequest { transaction, .. }) = self.unanswered.take() {
            transaction.respond(messages::forbidden(transaction.request(), "The test is over"));
        }
        self.ports.close(CLOSING_TIME).await;
        Report { findings, sqn: self.sqn }
    }

    async fn play(&mut self, case: Case, mut first: PendingRequest) -> Transcript {
        // A card whose SQN is ahead of ours rightly rejects a challenge that was meant to be valid. Challenge it once
        // more.
        let mut may_repeat = matches!(case, Case::NoSecurityServer | Case::Valid);
        let (challenge, answer) = loop {
            let challenge = match self.challenge(case, &first.raw) {
                Ok(challenge) => challenge,
                Err(transcript) => {
                    self.unanswered = Some(first);
                    return transcript;
                }
            };
            let transaction = &first.transaction;
            transaction.respond(messages::unauthorized(transaction.request(), &self.config.identity, &challenge));
            let answer = self.ports.next(Method::Register, self.config.answer_time).await;
            let request = answer.as_ref().ok().map(|pending| &pending.raw.request);
            let reported = request.and_then(|request| card_sqn(request, &challenge, &self.config.keys).ok());
            self.sqn = self.sqn.max(reported.unwrap_or_default());
            match answer {
                Ok(pending) if may_repeat && reported.is_some() && pending.raw.path == SaPath::Unprotected => {
                    first = pending
                }
                answer => break (challenge, answer),
            }
            may_repeat = false;
        };
        let (mut subscribe, mut names) = (None, BTreeMap::new());
        let answer = match answer {
            Ok(pending) => {
                let raw = pending.raw.clone();
                subscribe = self.conclude(case, pending).await;
                if case == Case::Valid {
                    names = self.look_up(&raw.request).await;
                }
                Received::Request(Box::new(raw))
            }
            Err(received) => received,
        };
        Transcript::Challenged(Box::new(Exchange { first: first.raw, challenge, answer, subscribe, names }))
    }

    /// An invalid challenge gets an SA set too, so that we receive the answer of a phone that wrongly accepts it.
    fn challenge(&mut self, case: Case, first: &RawRequest) -> Result<Challenge, Transcript> {
        let policy = &self.config.policy;
        let chosen = security_client_of(&first.request)
            .and_then(|client| policy.choose_as_server(&client, Mode::Transport).map_err(|error| error.to_string()))
            .map_err(|why| Transcript::NoAgreement(Box::new(first.clone()), why))?;
        let sqn = if case == Case::InvalidSqn {
            // TS 33.102 Annex C.2.2: SEQ must exceed one that the card holds, and zero exceeds none.
            Sqn::ZERO
        } else {
            self.sqn = self.sqn.next(Ind::default()).map_err(|error| Transcript::NotStarted(error.to_string()))?;
            self.sqn
        };
        let mut vector = self.config.keys.vector(sqn, self.config.amf, Rand(self.random.random()));
        if case == Case::InvalidMac {
            // The MAC ends AUTN (TS 33.102 §6.3.2).
            vector.autn.0[15] ^= 1;
        }
        let opaque = format!("{:016x}", self.random.random::<u64>());
        let mut challenge = Challenge { vector, opaque, security_server: None, chosen };
        if case != Case::NoSecurityServer {
            let ours = self.install(&challenge, first.source).map_err(Transcript::NotStarted)?;
            challenge.security_server = Some(self.config.policy.security_server(ours, Mode::Transport));
        }
        Ok(challenge)
    }

    fn install(&mut self, Challenge { vector, chosen, .. }: &Challenge, peer: IpAddr) -> Result<SaEndpoint, String> {
        let (Offer { suite, mode, endpoint: theirs, .. }, esp) = (*chosen, &self.ports.esp);
        let candidates = (self.random.random_range(0x1_0000..0x7000_0000)..).take(64).filter_map(Spi::new);
        let mut free = candidates.filter(|spi| esp.is_free(*spi) && ![theirs.spi_c, theirs.spi_s].contains(spi));
        let (spi_c, spi_s) = free.next().zip(free.next()).expect("a run takes fewer SPIs than there are candidates");
        let ours = SaEndpoint { spi_c, spi_s, port_c: esp.client_ports()[0], port_s: esp.server_port() };
        let associations = Associations::new(suite, &vector.ck, &vector.ik, ours, theirs).map_err(cannot_install)?;
        let set = SaSet { associations, mode, peer, progress: SequenceNumbers::default() };
        self.ports.newest = Some(esp.install(set).map_err(cannot_install)?);
        Ok(ours)
    }

    /// Answers the REGISTER that followed the 401, or keeps it for the next case. Gives what followed a 200.
    async fn conclude(&mut self, case: Case, pending: PendingRequest) -> Option<Received> {
        let (PendingRequest { raw, transaction }, who) = (&pending, &self.config.identity);
        if raw.path == SaPath::Unprotected {
            self.unanswered = Some(pending);
            return None;
        }
        if (case, raw.path) != (Case::Valid, SaPath::NewSet) {
            transaction.respond(messages::forbidden(transaction.request(), "This set comes from an invalid challenge"));
            return None;
        }
        let us = SocketAddr::new(self.config.address.ip(), self.ports.esp.server_port().get());
        transaction.respond(messages::registered(transaction.request(), who, us));
        let subscribe = match self.ports.next(Method::Subscribe, self.config.answer_time).await {
            Ok(subscribe) => subscribe,
            Err(received) => return Some(received),
        };
        let (request, flow) = (subscribe.transaction.request(), subscribe.transaction.flow());
        if subscribe.raw.path == SaPath::NewSet {
            let (response, notify) = messages::subscribed(request, &raw.request, who, us, self.random.random());
            subscribe.transaction.respond(response);
            let flow = flow.channel.and_then(|channel| self.ports.esp.flow(channel, flow.transport));
            if let Some((notify, flow)) = notify.zip(flow) {
                let _unjudged =
                    timeout(CLOSING_TIME, self.ports.protected.send_over(notify, flow).final_response()).await;
            }
        } else {
            subscribe.transaction.respond(messages::forbidden(request, "The request must come over the new set"));
        }
        Some(Received::Request(Box::new(subscribe.raw)))
    }

    async fn look_up(&self, request: &Request) -> BTreeMap<String, Result<Vec<IpAddr>, String>> {
        let mut names = BTreeMap::new();
        for host in host_names(request) {
            if names.len() < MAX_HOST_NAMES && !names.contains_key(host) {
                names.insert(host.to_owned(), self.addresses(host).await);
            }
        }
        names
    }

    async fn addresses(&self, host: &str) -> Result<Vec<IpAddr>, String> {
        // With a port, only address records are asked for (RFC 3263 §4.2).
        let uri = format!("sip:{host}:{}", ims_sip::DEFAULT_PORT);
        let uri = Uri::parse(&uri).map_err(|error| error.to_string())?;
        let targets = self.config.resolver.resolve(&uri).await.map_err(|error| error.to_string())?;
        Ok(targets.iter().map(|target| target.addr.ip()).collect())
    }
}

fn cannot_install(error: impl std::fmt::Display) -> String {
    format!("the simulator cannot set up its associations: {error}")
}
