//! The Proxy CSCF (TS 24.229 §5.2): the border between phones and the core.
//!
//! Phones and the core reach it at different endpoints, so that which side a message came from is never a matter of what the message says.

mod accepted;
mod access;
mod agreement;
mod association;
mod border;
mod dialog;
mod emergency;
mod entries;
mod flow;
mod identity;
mod implied;
mod inward;
mod ipsec;
mod keep_alive;
mod lines;
mod moves;
mod notified;
mod originating;
mod phone;
mod priority;
mod record;
mod refusal;
mod reginfo;
mod register;
mod restoration;
mod settings;
mod siblings;
mod stored;
mod terminating;
mod unregistered;
mod watch;
mod way;
mod witness;

use std::sync::Arc;
use std::time::Duration;

use ims_cscf::{Answer, Claim, Cscf, Gate, Handler, Hops, Listener, Patience, Replicas, Side};
use ims_esp::Esp;
use ims_history::Recorder;
use ims_sip::{HeaderName, Method, Request, ServerTransaction, Status, proxy};
use ims_store::{Store, Table};
use tokio::sync::Semaphore;

pub use crate::access::Access;
use crate::access::Ways;
use crate::agreement::{Disagreement, SEC_AGREE};
use crate::association::Associations;
use crate::flow::FlowToken;
pub use crate::ipsec::{BadIpsecSettings, IpsecSettings, SecAgree};
use crate::ipsec::{Ipsec, Stage};
use crate::keep_alive::KeepAlives;
pub use crate::lines::AccessLine;
use crate::lines::Lines;
use crate::phone::Phone;
use crate::refusal::Refusal;
use crate::restoration::{Epochs, MAX_QUESTIONS};
pub use crate::settings::{Config, EmergencyUri, NatPolicy, Settings};
use crate::siblings::Siblings;
use crate::unregistered::SourceLimits;

/// Long enough for an I-CSCF to give up on one S-CSCF and hear from another.
const PATIENCE: Patience = Patience { per_replica: Duration::from_secs(2), in_all: Duration::from_secs(10) };

/// Starts one replica, whose subscriptions to the reg event are all dialogs.
pub fn start(cscf: &Cscf, settings: Settings, access: impl Into<Access>, core: Listener, store: &Store) {
    start_with(cscf, settings.into(), access, core, store);
}

/// Starts one replica.
pub fn start_with(cscf: &Cscf, config: Config, access: impl Into<Access>, core: Listener, store: &Store) {
    let Config { settings, implies_subscription } = config;
    let Access { plain, tls, ipsec } = access.into();
    if settings.emergency_unregistered && settings.emergency_route.is_none() {
        tracing::warn!("--emergency-unregistered does nothing without --emergency-route: emergency calls get 380");
    }
    let port = plain.0.local_addr().port();
    let start = |(esp, listener): &(Esp, Listener)| {
        Ipsec::start(cscf, &settings.ipsec, (esp.clone(), listener.0.clone()), port, store)
    };
    let access = Ways {
        plain: plain.0.clone(),
        tls: tls.as_ref().map(|listener| listener.0.clone()),
        ipsec: ipsec.as_ref().map(start),
    };
    let hops = Hops::new(cscf, core.0.clone());
    let pcscf = Arc::new(Pcscf {
        network: ims_sip::quote(settings.visited_network_id.as_deref().unwrap_or(cscf.domain.as_str())),
        core_name: core.0.advertised().to_string(),
        lines: Lines::new(&settings.access_line),
        associations: Associations { table: store.table().remembering(), clock: cscf.context.clock },
        flows: store.table(),
        keep_alives: KeepAlives::new(&cscf.context.metrics),
        epochs: Epochs::new(store, cscf.context.clock),
        questions: Semaphore::new(MAX_QUESTIONS),
        implies_subscription: implies_subscription && settings.watch_registrations,
        history: Recorder::start(&cscf.context, store, cscf.settings.history_time),
        gate: Gate::new(cscf, core.0.clone()),
        siblings: Siblings::new(cscf, core.0.clone(), hops.clone()),
        access,
        source_limits: SourceLimits::new(),
        core: Replicas::beside(&hops, PATIENCE),
        hops,
        cscf: cscf.clone(),
        settings,
    });
    for listener in [Some(plain), tls, ipsec.map(|(_, listener)| listener)].into_iter().flatten() {
        cscf.serve(Side::Access, listener, FromPhone(pcscf.clone()));
    }
    pcscf.open_to_emergency_services().serve(Side::Core, core, FromCore(pcscf.clone()));
    cscf.context.shutdown.spawn(async move {
        let (table, shutdown) = (&pcscf.associations.table, &pcscf.cscf.context.shutdown);
        table.run_timers(shutdown, |due| pcscf.clone().on_timer(due)).await;
    });
}

struct Pcscf {
    cscf: Cscf,
    settings: Settings,
    implies_subscription: bool,
    /// The name of our network, quoted.
    network: String,
    /// The host and port by which the core knows this replica.
    core_name: String,
    lines: Lines,
    associations: Associations,
    /// The newest flow of each phone that can change its own.
    flows: Table<FlowToken>,
    keep_alives: KeepAlives,
    epochs: Epochs,
    /// For the questions to the S-CSCFs that are under way.
    questions: Semaphore,
    history: Recorder,
    access: Ways,
    gate: Gate,
    /// For REGISTER and our own subscriptions, which are safe to send twice.
    core: Replicas,
    hops: Hops,
    siblings: Siblings,
    /// For the emergency calls of unregistered phones.
    source_limits: SourceLimits,
}

impl Pcscf {
    fn traceparent(&self, request: &Request) -> Option<String> {
        request.to().tag()?;
        FlowToken::in_route(&self.cscf, request)?.1.traceparent
    }

    /// The sender, if it may send this at all.
    async fn phone(&self, transaction: &ServerTransaction) -> Result<Phone, Refusal> {
        let (request, ways) = (transaction.request(), &self.access);
        if ways.ipsec.is_none() && ways.tls.is_none() && agreement::requires_sec_agree(request) {
            return Err(Disagreement::Off.into());
        }
        let phone = ways.phone(request, transaction.flow()).await?;
        // The core takes the bottom Via for the phone's address, and only the top one has been checked.
        if request.vias().nth(1).is_some() {
            return Err(Refusal::Relayed);
        }
        let is_unproven = phone.protected().is_some_and(|over| over.stage == Stage::Temporary);
        if is_unproven && request.method() != Method::Register { Err(Refusal::NoAssociation) } else { Ok(phone) }
    }
}

struct FromPhone(Arc<Pcscf>);

impl Handler for FromPhone {
    async fn handle(&self, transaction: &ServerTransaction) -> Answer {
        let (pcscf, request) = (&self.0, transaction.request());
        if ims_cscf::is_probe(request) {
            return ims_cscf::other_method(request).into();
        }
        if let Err(refusal) = proxy::check(request, &["path", "pref", SEC_AGREE]) {
            return refusal.into();
        }
        self.route(transaction)
            .await
            .unwrap_or_else(|refusal| refusal.response(pcscf, request, transaction.flow()).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        self.0.traceparent(request)
    }

    fn gate(&self) -> Option<&Gate> {
        Some(&self.0.gate)
    }

    fn claim(&self, request: &Request) -> Option<Claim> {
        self.0.claim(request)
    }

    async fn is_registered(&self, transaction: &ServerTransaction) -> bool {
        self.0.is_registered(transaction).await.unwrap_or(false)
    }
}

impl FromPhone {
    async fn route(&self, transaction: &ServerTransaction) -> Result<Answer, Refusal> {
        let (pcscf, request) = (&self.0, transaction.request());
        Ok(match request.method() {
            Method::Register => pcscf.answer_register(transaction).await.into(),
            _ if request.to().tag().is_some() => {
                Box::pin(pcscf.continue_dialog(request, &pcscf.phone(transaction).await?)).await?.into()
            }
            Method::Ack | Method::Bye | Method::Info | Method::Notify | Method::Prack | Method::Update => {
                return Err(Refusal::NoDialog);
            }
            _ if pcscf.is_emergency(&request.uri()) => Box::pin(pcscf.call_for_help(transaction)).await,
            _ => Box::pin(pcscf.originate(request, &pcscf.phone(transaction).await?)).await?.into(),
        })
    }
}

struct FromCore(Arc<Pcscf>);

impl Handler for FromCore {
    async fn handle(&self, transaction: &ServerTransaction) -> Answer {
        let (pcscf, request) = (&self.0, transaction.request());
        let is_routed = request.headers().contains(HeaderName::ROUTE);
        let answer = match request.method() {
            Method::Notify if implied::is_addressed_to_us(&pcscf.cscf, request) => {
                pcscf.notified_by_path(request).await
            }
            // Another maker's S-CSCF takes our question for a request to the phone. The empty answer says so.
            Method::Options if ims_cscf::recall::is_genuine(&pcscf.cscf, request) == Some(true) => {
                Ok(request.response(Status::OK).into())
            }
            Method::Notify if !is_routed => pcscf.notified(request).await.map(Answer::from),
            Method::Options if !is_routed => match pcscf.passed_keep_alive(request) {
                Some(key) => pcscf.take_keep_alive(request, key).await.map(Answer::from),
                None => Ok(ims_cscf::other_method(request).into()),
            },
            Method::Register => Err(Refusal::ForeignRoute),
            _ => match proxy::check(request, &["pref"]) {
                Ok(()) => pcscf.terminate(request).await.map(Answer::from),
                Err(refusal) => Ok(refusal.into()),
            },
        };
        answer.unwrap_or_else(|refusal| refusal.response(pcscf, request, transaction.flow()).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        self.0.traceparent(request)
    }

    fn admits_trunk(&self, request: &Request) -> bool {
        self.0.is_in_emergency_call(request)
    }
}
