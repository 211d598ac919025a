//! The Serving CSCF (TS 24.229 §5.4): authenticates users, is their registrar, and routes their requests.
//!
//! A replica keeps nothing. All that the pools know of a private identity is one [`record::User`], which `lookup` finds
//! by the `index` and serves requests from. A REGISTER (`registrar`) and a timer or a request of the HSS (`orders`) are
//! each a `procedure`, which decides and does no I/O. The `driver` tells the HSS and swaps the record for them. What
//! others must hear of is stored in the same swap, and `outbox` then hands it to `reg_event` and `third_party`.
//!
//! `restoration` makes a record again from the HSS's restoration information. `session` routes every other request, and
//! `dialog` keeps the calls that come of them.

mod authentication;
mod bindings;
mod counters;
mod dialog;
mod draft;
mod driver;
mod forking;
mod gruu;
mod hss;
mod index;
mod lookup;
mod migration;
mod orders;
mod outbox;
mod preferences;
mod procedure;
mod pushes;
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
use ims_sip::{Endpoint, Method, Request, Resolver, Response, ServerTransaction};
use ims_store::{Store, Table};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use crate::counters::Counters;
use crate::dialog::Ringing;
use crate::hss::Hss;
use crate::migration::OldTables;
use crate::record::{Calls, IndexEntry, Nonces, Sequence, User, Visit};
use crate::refusal::Refusal;
use crate::register::Register;
use crate::registrar::Registrar;
use crate::session::route::Entry;
pub use crate::settings::{InvalidSettings, Name, PendingChallenge, Settings, WrongDigest};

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
        users: store.table(),
        index: store.table(),
        old_tables: OldTables::new(store, &name),
        calls: store.table().remembering(),
        visits: store.table(),
        nonces: store.table(),
        sequences: store.table(),
        history: Recorder::start(&cscf.context, store, cscf.settings.history_time),
        counters: Counters::new(&cscf.context.metrics),
        ringing: Ringing::default(),
        background: Arc::new(Semaphore::new(outbox::MAX_BACKGROUND)),
        hops: Hops::new(cscf, listener.0.clone()),
        hss: Hss(cx.clone()),
        endpoint: listener.0.clone(),
        resolver: Resolver::system(),
        name: name.clone(),
    });
    let (shutdown, receiver) = (cscf.context.shutdown.clone(), Arc::new(Replica(scscf.clone())));
    shutdown.spawn(scscf.clone().run_timers());
    shutdown.spawn(scscf.clone().sweep_old_tables());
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
    index: Table<IndexEntry>,
    old_tables: OldTables,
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

impl Scscf {
    async fn register(self: &Arc<Self>, request: &Request) -> Result<Response, Refusal> {
        let register = Register::read(request, &self.cscf.domain, &self.settings)?;
        self.drive(&register.registrant.impi, || Registrar::new(self.rules(), &register)).await
    }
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
