//! The Proxy CSCF (TS 24.229 §5.2): the border between phones and the core.
//!
//! Phones and the core reach it at different endpoints, so the socket decides which side a message came from. This file
//! builds the procedures and dispatches each request and timer to them. A REGISTER goes to `registration`, a call to
//! `session`.

mod access;
mod association;
mod core_side;
mod phone;
mod refusal;
mod reg_event;
mod registration;
mod restoration;
mod screening;
mod session;
mod settings;
mod stored;

use std::sync::Arc;

use ims_cscf::{AdmissionControl, Answer, Cscf, Handler, Hops, Listener, Priority, Side};
use ims_sip::{HeaderName, Method, Request, ServerTransaction, Status, proxy};
use ims_store::{Due, Store, StoreError, Update};
use tokio::sync::Semaphore;

pub use crate::access::{Access, AccessLine, BadIpsecSettings, IpsecSettings, SecAgree};
use crate::access::{AccessSide, KeepAlives};
use crate::core_side::CoreSide;
use crate::refusal::{Refusal, SEC_AGREE};
use crate::reg_event::{Notifications, Subscriptions, implied};
use crate::registration::{RegisterProxy, RegistrationLog};
use crate::restoration::{Epochs, MAX_QUERIES, Queries, Restoration};
use crate::session::{Originating, Terminating, UnregisteredCallers, emergency, is_emergency_uri};
pub use crate::settings::{Config, EmergencyUri, NatPolicy, Settings};
use crate::stored::{Association, FlowToken};

/// Starts one replica, whose subscriptions to the reg event are all dialogs.
pub fn start(cscf: &Cscf, settings: Settings, access: impl Into<Access>, core: Listener, store: &Store) {
    start_with(cscf, settings.into(), access, core, store);
}

/// Starts one replica.
pub fn start_with(cscf: &Cscf, config: Config, access: impl Into<Access>, core: Listener, store: &Store) {
    if config.emergency_unregistered && config.emergency_route.is_none() {
        tracing::warn!("--emergency-unregistered does nothing without --emergency-route: emergency calls get 380");
    }
    let access = access.into();
    let pcscf = Arc::new(Pcscf::new(cscf, config, &access, &core.0, store));
    for listener in [Some(access.plain), access.tls, access.ipsec.map(|(_, listener)| listener)].into_iter().flatten() {
        cscf.serve(Side::Access, listener, FromPhone(pcscf.clone()));
    }
    emergency::open_to_emergency_services(&pcscf.originating).serve(Side::Core, core, FromCore(pcscf.clone()));
    cscf.context.shutdown.spawn(async move {
        let (table, shutdown) = (&pcscf.access.associations.table, &pcscf.cscf.context.shutdown);
        table.run_timers(shutdown, |due| pcscf.clone().on_timer(due)).await;
    });
}

struct Pcscf {
    cscf: Cscf,
    settings: Arc<Settings>,
    access: Arc<AccessSide>,
    admission: AdmissionControl,
    registration: RegisterProxy,
    originating: Originating,
    terminating: Terminating,
    notifications: Notifications,
    keep_alives: Arc<KeepAlives>,
    subscriptions: Arc<Subscriptions>,
}

impl Pcscf {
    fn new(cscf: &Cscf, config: Config, access: &Access, core: &ims_sip::Endpoint, store: &Store) -> Self {
        let (settings, hops) = (Arc::new(config.settings), Hops::new(cscf, core.clone()));
        let admission = AdmissionControl::new(cscf, core.clone());
        let access = Arc::new(AccessSide::start(cscf, &settings.ipsec, access, core, &hops, store));
        let core = Arc::new(CoreSide::new(cscf, &settings, core, hops));
        let keep_alives = Arc::new(KeepAlives::new(cscf, access.clone(), settings.nat_keep_alive));
        let subscriptions = Arc::new(Subscriptions {
            cscf: cscf.clone(),
            access: access.clone(),
            core: core.clone(),
            admission: admission.clone(),
            is_enabled: settings.watch_registrations,
            asks_implied: settings.watch_registrations && config.implies_subscription,
        });
        let epochs = Arc::new(Epochs::new(cscf, store));
        let queries = Queries {
            cscf: cscf.clone(),
            access: access.clone(),
            core: core.clone(),
            epochs: epochs.clone(),
            subscriptions: subscriptions.clone(),
            keep_alives: keep_alives.clone(),
            permits: Semaphore::new(MAX_QUERIES),
        };
        let is_enabled = cscf.settings.restoration;
        let restoration = Arc::new(Restoration { is_enabled, access: access.clone(), epochs, queries });
        let originating = Originating {
            cscf: cscf.clone(),
            settings: settings.clone(),
            access: access.clone(),
            core: core.clone(),
            restoration: restoration.clone(),
            subscriptions: subscriptions.clone(),
            unregistered: UnregisteredCallers::new(settings.serves_unregistered()),
        };
        let history = ims_history::Recorder::start(&cscf.context, store, cscf.settings.history_time);
        Self {
            registration: RegisterProxy {
                cscf: cscf.clone(),
                settings: settings.clone(),
                access: access.clone(),
                core: core.clone(),
                restoration: restoration.clone(),
                subscriptions: subscriptions.clone(),
                keep_alives: keep_alives.clone(),
                log: RegistrationLog { cscf: cscf.clone(), history },
            },
            terminating: Terminating { cscf: cscf.clone(), access: access.clone(), core, restoration },
            notifications: Notifications { cscf: cscf.clone(), access: access.clone() },
            subscriptions,
            cscf: cscf.clone(),
            settings,
            access,
            admission,
            originating,
            keep_alives,
        }
    }

    /// An association has one timer, for its reg-event SUBSCRIBEs and its NAT keep-alive.
    async fn on_timer(self: Arc<Self>, due: Due<Association>) -> Result<(), StoreError> {
        let (clock, id) = (self.access.associations.clock, &due.id);
        let fired_at = clock.now();
        let association = due.record.live(fired_at);
        self.keep_alives.start(id, &association, fired_at);
        let responses = self.subscriptions.send_due(id, &association).await;
        let reschedule = |association: Option<Association>| {
            let Some(mut association) = association else { return Ok(Update::Keep(())) };
            self.subscriptions.apply_responses(&mut association, &responses);
            self.keep_alives.schedule(&mut association, fired_at);
            Ok(Update::Write(association.into_change(clock.now()), ()))
        };
        self.access.associations.table.update(id, reschedule).await
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        request.to().tag()?;
        FlowToken::in_route(&self.cscf, request)?.1.traceparent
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
        self.route(transaction).await.unwrap_or_else(|refusal| refusal.response(&pcscf.cscf, transaction).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        self.0.traceparent(request)
    }

    fn admission_control(&self) -> Option<&AdmissionControl> {
        Some(&self.0.admission)
    }

    fn priority(&self, request: &Request) -> Option<Priority> {
        if request.method() == Method::Register {
            ims_cscf::is_emergency(request).then_some(Priority::Emergency)
        } else if request.to().tag().is_some() {
            let (_, token) = FlowToken::in_route(&self.0.cscf, request)?;
            (!token.is_from_path()).then_some(Priority::Dialog)
        } else {
            is_emergency_uri(&self.0.settings, &request.uri()).then_some(Priority::Emergency)
        }
    }

    async fn is_registered(&self, transaction: &ServerTransaction) -> bool {
        self.0.registration.is_registered(transaction).await.unwrap_or(false)
    }
}

impl FromPhone {
    async fn route(&self, transaction: &ServerTransaction) -> Result<Answer, Refusal> {
        let (pcscf, request) = (&self.0, transaction.request());
        Ok(match request.method() {
            Method::Register => pcscf.registration.answer(transaction).await.into(),
            _ if request.to().tag().is_some() => {
                Box::pin(pcscf.originating.in_dialog(request, &pcscf.access.phone(transaction).await?)).await?.into()
            }
            Method::Ack | Method::Bye | Method::Info | Method::Notify | Method::Prack | Method::Update => {
                return Err(Refusal::NoDialog);
            }
            _ if is_emergency_uri(&pcscf.settings, &request.uri()) => {
                Box::pin(emergency::route(&pcscf.originating, transaction)).await
            }
            _ => Box::pin(pcscf.originating.initial(request, &pcscf.access.phone(transaction).await?)).await?.into(),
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
                pcscf.notifications.by_path(request).await
            }
            // A third-party S-CSCF forwards our restoration query as a request for the phone. It gets an empty answer.
            Method::Options if ims_cscf::restoration_query::is_genuine(&pcscf.cscf, request) == Some(true) => {
                Ok(request.response(Status::OK).into())
            }
            Method::Notify if !is_routed => pcscf.notifications.in_dialog(request).await.map(Answer::from),
            Method::Options if !is_routed => match pcscf.keep_alives.passed_record_id(request) {
                Some(id) => pcscf.keep_alives.take(request, id).await.map(Answer::from),
                None => Ok(ims_cscf::other_method(request).into()),
            },
            Method::Register => Err(Refusal::ForeignRoute),
            _ => match proxy::check(request, &["pref"]) {
                Ok(()) => pcscf.terminating.route(request).await.map(Answer::from),
                Err(refusal) => Ok(refusal.into()),
            },
        };
        answer.unwrap_or_else(|refusal| refusal.response(&pcscf.cscf, transaction).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        self.0.traceparent(request)
    }

    fn admits_trunk(&self, request: &Request) -> bool {
        emergency::is_in_emergency_call(&self.0.cscf, request)
    }
}
