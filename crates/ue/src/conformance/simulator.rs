//! The network's side of each case: which message is sent when, and how long the next is awaited.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ims_auth::{Amf, Ind, Keys, Rand, Sqn};
use ims_esp::{Progress, Set};
use ims_ipsec::{Associations, Endpoint, Mode, Offer, Policy, Spi};
use ims_sip::{Method, Network, Request, Resolver, Uri};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

use super::judge::{card_sqn, host_names, judge, security_client_of};
use super::line::{Asked, Line};
use super::transcript::{Challenge, Exchange, Heard, Path, Seen, Transcript};
use super::{Case, Report, StartError, messages};
use crate::Identity;

/// Via and a few contacts. Each look-up can take five seconds.
const MAX_HOST_NAMES: usize = 4;
/// How long the last messages get, on which no verdict depends.
const FAREWELL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Config {
    /// What the phone has for its P-CSCF. Port 0 picks a free one.
    pub address: SocketAddr,
    /// The first port tried for the two protected ones; 0 for any.
    pub protected_port: u16,
    /// `None` for real sockets.
    pub network: Option<Network>,
    pub identity: Identity,
    pub keys: Keys,
    /// The highest sequence number that the card has seen. A card that is further on is resynchronised.
    pub sqn: Sqn,
    pub amf: Amf,
    /// The algorithms of Security-Server.
    pub policy: Policy,
    /// They run once each, in the order of [`Case::ALL`].
    pub cases: Vec<Case>,
    /// How long the phone has to begin a registration.
    pub attach_time: Duration,
    /// How long it has for each later request.
    pub answer_time: Duration,
    /// For a phone that gives a host name in Via or Contact.
    pub resolver: Resolver,
    /// Decides RAND, SPIs and tags.
    pub seed: u64,
}

impl Config {
    pub fn new(address: SocketAddr, identity: Identity, keys: Keys) -> Self {
        Self {
            address,
            protected_port: 0,
            network: None,
            identity,
            keys,
            sqn: Sqn::ZERO,
            amf: Amf::default(),
            policy: Policy::default(),
            cases: Case::ALL.to_vec(),
            attach_time: Duration::from_secs(120),
            answer_time: Duration::from_secs(32),
            resolver: Resolver::system(),
            seed: rand::random(),
        }
    }
}

pub struct Simulator {
    config: Config,
    line: Line,
    random: StdRng,
    sqn: Sqn,
    /// The unprotected REGISTER that ended a case. It opens the next.
    unanswered: Option<Asked>,
}

impl Simulator {
    /// Listens from now on. Call it inside a tokio runtime.
    pub fn open(config: Config) -> Result<Self, StartError> {
        let (line, random) = (Line::open(&config)?, StdRng::seed_from_u64(config.seed));
        Ok(Self { line, random, sqn: config.sqn, unanswered: None, config })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.line.plain.local_addr()
    }

    /// Runs the cases. `on_wait` is told of each that cannot begin until the phone starts a registration.
    pub async fn run(mut self, mut on_wait: impl FnMut(Case)) -> Report {
        let (mut findings, mut absent) = (Vec::new(), None);
        let cases = self.config.cases.clone();
        for case in Case::ALL.into_iter().filter(|case| cases.contains(case)) {
            if self.unanswered.is_none() && absent.is_none() {
                on_wait(case);
                match self.line.opening(self.config.attach_time).await {
                    Ok(asked) => self.unanswered = Some(asked),
                    Err(silence) => absent = Some(format!("no REGISTER came {silence}")),
                }
            }
            let transcript = match self.unanswered.take() {
                Some(first) => self.play(case, first).await,
                None => Transcript::NotStarted(absent.clone().unwrap_or_default()),
            };
            findings.extend(judge(case, &transcript, &self.config.identity, &self.config.keys));
        }
        if let Some(Asked { transaction, .. }) = self.unanswered.take() {
            transaction.respond(messages::forbidden(transaction.request(), "The test is over"));
        }
        self.line.close(FAREWELL).await;
        Report { findings, sqn: self.sqn }
    }

    async fn play(&mut self, case: Case, mut first: Asked) -> Transcript {
        // A card that is ahead of us rightly refuses a challenge that was meant to be fresh. It gets one more.
        let mut may_repeat = matches!(case, Case::NoSecurityServer | Case::Valid);
        let (challenge, answer) = loop {
            let challenge = match self.challenge(case, &first.seen) {
                Ok(challenge) => challenge,
                Err(transcript) => {
                    self.unanswered = Some(first);
                    return transcript;
                }
            };
            let transaction = &first.transaction;
            transaction.respond(messages::unauthorized(transaction.request(), &self.config.identity, &challenge));
            let answer = self.line.next(Method::Register, self.config.answer_time).await;
            let request = answer.as_ref().ok().map(|asked| &asked.seen.request);
            let reported = request.and_then(|request| card_sqn(request, &challenge, &self.config.keys).ok());
            self.sqn = self.sqn.max(reported.unwrap_or_default());
            match answer {
                Ok(asked) if may_repeat && reported.is_some() && asked.seen.path == Path::Unprotected => first = asked,
                answer => break (challenge, answer),
            }
            may_repeat = false;
        };
        let (mut subscribe, mut names) = (None, BTreeMap::new());
        let answer = match answer {
            Ok(asked) => {
                let seen = asked.seen.clone();
                subscribe = self.conclude(case, asked).await;
                if case == Case::Valid {
                    names = self.look_up(&seen.request).await;
                }
                Heard::Request(Box::new(seen))
            }
            Err(heard) => heard,
        };
        Transcript::Challenged(Box::new(Exchange { first: first.seen, challenge, answer, subscribe, names }))
    }

    /// An invalid challenge gets a set too, so that a phone which believes it is heard, and not merely missed.
    fn challenge(&mut self, case: Case, first: &Seen) -> Result<Challenge, Transcript> {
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

    fn install(&mut self, Challenge { vector, chosen, .. }: &Challenge, peer: IpAddr) -> Result<Endpoint, String> {
        let (Offer { suite, mode, endpoint: theirs, .. }, esp) = (*chosen, &self.line.esp);
        let candidates = (self.random.random_range(0x1_0000..0x7000_0000)..).take(64).filter_map(Spi::new);
        let mut free = candidates.filter(|spi| esp.is_free(*spi) && ![theirs.spi_c, theirs.spi_s].contains(spi));
        let (spi_c, spi_s) = free.next().zip(free.next()).expect("a run takes fewer SPIs than there are candidates");
        let ours = Endpoint { spi_c, spi_s, port_c: esp.client_ports()[0], port_s: esp.server_port() };
        let associations = Associations::new(suite, &vector.ck, &vector.ik, ours, theirs).map_err(cannot_install)?;
        let set = Set { associations, mode, peer, progress: Progress::default() };
        self.line.newest = Some(esp.install(set).map_err(cannot_install)?);
        Ok(ours)
    }

    /// Answers the REGISTER that followed the 401, or keeps it for the next case. Gives what followed a 200.
    async fn conclude(&mut self, case: Case, asked: Asked) -> Option<Heard> {
        let (Asked { seen, transaction }, who) = (&asked, &self.config.identity);
        if seen.path == Path::Unprotected {
            self.unanswered = Some(asked);
            return None;
        }
        if (case, seen.path) != (Case::Valid, Path::NewSet) {
            transaction.respond(messages::forbidden(transaction.request(), "This set comes from an invalid challenge"));
            return None;
        }
        let us = SocketAddr::new(self.config.address.ip(), self.line.esp.server_port().get());
        transaction.respond(messages::registered(transaction.request(), who, us));
        let subscribe = match self.line.next(Method::Subscribe, self.config.answer_time).await {
            Ok(subscribe) => subscribe,
            Err(heard) => return Some(heard),
        };
        let (request, flow) = (subscribe.transaction.request(), subscribe.transaction.flow());
        if subscribe.seen.path == Path::NewSet {
            let (response, notify) = messages::subscribed(request, &seen.request, who, us, self.random.random());
            subscribe.transaction.respond(response);
            let flow = flow.channel.and_then(|channel| self.line.esp.flow(channel, flow.transport));
            if let Some((notify, flow)) = notify.zip(flow) {
                let _unjudged = timeout(FAREWELL, self.line.protected.send_over(notify, flow).final_response()).await;
            }
        } else {
            subscribe.transaction.respond(messages::forbidden(request, "The request must come over the new set"));
        }
        Some(Heard::Request(Box::new(subscribe.seen)))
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
