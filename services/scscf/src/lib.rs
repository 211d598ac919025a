//! The Serving CSCF (TS 24.229 §5.4): authenticates users, is their registrar, and routes their requests.
//!
//! A replica keeps nothing. All that the pool knows of a private identity is one [`record::User`], and each REGISTER,
//! timer or request of the HSS reads it, decides, tells the HSS and swaps it. `authentication`, `bindings` and
//! `response` decide and do no I/O; `registrar`, `assignment` and `orders` do the I/O for them. What others must hear of
//! is stored in the same swap, and `outbox` then hands it to `reg_event` and `third_party`.
//!
//! `restoration` makes a record again from the HSS's copy. `session` routes every other request, and `dialog` keeps the calls that come of them.

mod assignment;
mod authentication;
mod bindings;
mod counters;
mod dialog;
mod draft;
mod forking;
mod gruu;
mod hss;
mod orders;
mod outbox;
mod preferences;
mod record;
mod refusal;
mod reg_event;
mod register;
mod registrar;
mod response;
mod restoration;
mod sending;
mod session;
mod settings;
mod third_party;
mod uri;
mod xml;

use std::net::IpAddr;
use std::sync::Arc;

use ims_cscf::{Answer, Cscf, Handler, Hops, Listener, Side};
use ims_cx::Cx;
use ims_history::Recorder;
use ims_sip::{Endpoint, Method, Request, Resolver, ServerTransaction};
use ims_store::{Store, Table};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use crate::counters::Counters;
use crate::dialog::{Calls, Ringing};
use crate::hss::Hss;
use crate::record::User;
use crate::reg_event::Watch;
use crate::session::route::Entry;
use crate::session::{Nonces, Visit};
pub use crate::settings::{InvalidSettings, Name, PendingChallenge, Settings, WrongDigest};
use crate::third_party::Sequence;

/// Starts one replica of the pool called `name`.
pub fn start(
    cscf: &Cscf,
    settings: Settings,
    name: Name,
    listener: Listener,
    store: &Store,
    cx: Arc<dyn Cx>,
) -> Result<(), InvalidSettings> {
    settings.check()?;
    let scscf = Arc::new(Scscf {
        cscf: cscf.clone(),
        settings,
        users: store.scoped_table(name.as_str()),
        watches: store.scoped_table(name.as_str()),
        calls: store.table(),
        visits: store.table(),
        nonces: store.table(),
        sequences: store.table(),
        history: Recorder::start(&cscf.context, store, cscf.settings.history_time),
        counters: Counters::new(&cscf.context.metrics),
        ringing: Ringing::default(),
        background: Arc::new(Semaphore::new(outbox::MAX_BACKGROUND)),
        hops: Hops::new(cscf, listener.0.clone()),
        hss: Hss::new(cx.clone(), &name),
        endpoint: listener.0.clone(),
        resolver: Resolver::system(),
        name: name.clone(),
    });
    let (shutdown, receiver) = (cscf.context.shutdown.clone(), Arc::new(Replica(scscf.clone())));
    shutdown.spawn(scscf.clone().run_timers());
    shutdown.spawn(scscf.clone().run_subscription_timers());
    shutdown.spawn(scscf.clone().run_call_timers());
    shutdown.clone().spawn(async move { cx.serve_pushes(name.as_str(), receiver, &shutdown).await });
    cscf.serve(Side::Core, listener, Replica(scscf));
    Ok(())
}

struct Scscf {
    cscf: Cscf,
    settings: Settings,
    name: Name,
    users: Table<User>,
    watches: Table<Watch>,
    /// These four are common to all pools, so that they follow a user who is moved.
    calls: Table<Calls>,
    visits: Table<Visit>,
    nonces: Table<Nonces>,
    sequences: Table<Sequence>,
    history: Recorder,
    counters: Counters,
    ringing: Ringing,
    background: Arc<Semaphore>,
    hss: Hss,
    hops: Hops,
    endpoint: Endpoint,
    resolver: Resolver,
}

struct Replica(Arc<Scscf>);

impl Handler for Replica {
    async fn handle(&self, transaction: &ServerTransaction) -> Answer {
        let request = transaction.request();
        let outcome = match request.method() {
            Method::Register => self.0.register(request).await.map(Answer::from),
            _ if ims_cscf::is_probe(request) => Ok(ims_cscf::other_method(request).into()),
            _ => Box::pin(self.0.route(transaction)).await,
        };
        outcome.unwrap_or_else(|refusal| refusal.response(&self.0.cscf, request).into())
    }

    fn traceparent(&self, request: &Request) -> Option<String> {
        match self.0.own_entry(request).ok()?? {
            Entry::Returning(position) => position.traceparent,
            Entry::Dialog(token) => token.traceparent,
            Entry::Originating(_) | Entry::Terminating => None,
        }
    }

    fn admits_trunk(&self, request: &Request) -> bool {
        let is_in_dialog = request.to().tag().is_some() && request.method() != Method::Register;
        is_in_dialog && matches!(self.0.own_entry(request), Ok(Some(Entry::Dialog(_))))
    }

    fn admits_former_trunk(&self, request: &Request, source: IpAddr) -> bool {
        self.0.is_bye_of_far_end(request, source)
    }
}

/// A name for these parts that is the same at every replica and in every release.
fn digest_of(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
    let hash = parts.into_iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update("\n"));
    hash.finalize().first_chunk().map_or(0, |head| u64::from_be_bytes(*head))
}
