//! The Serving CSCF (TS 24.229 §5.4): authenticates users, is their registrar, and tells others of their registrations.
//!
//! A replica keeps nothing. All that the pool knows of a private identity is one [`record::User`], and each REGISTER,
//! timer or request of the HSS reads it, decides, tells the HSS and swaps it. `authentication`, `bindings` and
//! `response` decide and do no I/O; `registrar`, `assignment` and `orders` do the I/O for them. What others must hear of
//! is stored in the same swap, and `outbox` then hands it to `reg_event` and `third_party`.

mod assignment;
mod authentication;
mod bindings;
mod draft;
mod gruu;
mod hss;
mod orders;
mod outbox;
mod record;
mod refusal;
mod reg_event;
mod register;
mod registrar;
mod response;
mod sending;
mod settings;
mod third_party;
mod xml;

use std::sync::Arc;

use ims_cscf::{Answer, Cscf, Handler, Listener, Side};
use ims_cx::Cx;
use ims_sip::{Endpoint, Method, Resolver, ServerTransaction};
use ims_store::{Store, Table};
use sha2::{Digest, Sha256};

use crate::hss::Hss;
use crate::record::User;
use crate::reg_event::Watch;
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
        users: store.scoped_table(name.as_str()),
        watches: store.scoped_table(name.as_str()),
        hss: Hss::new(cx.clone(), &name),
        endpoint: listener.0.clone(),
        resolver: Resolver::system(),
        name: name.clone(),
    });
    let (shutdown, receiver) = (cscf.context.shutdown.clone(), Arc::new(Replica(scscf.clone())));
    shutdown.spawn(scscf.clone().run_timers());
    shutdown.spawn(scscf.clone().run_subscription_timers());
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
    hss: Hss,
    endpoint: Endpoint,
    resolver: Resolver,
}

struct Replica(Arc<Scscf>);

impl Handler for Replica {
    async fn handle(&self, transaction: &ServerTransaction) -> Answer {
        let request = transaction.request();
        let outcome = match request.method() {
            Method::Register => self.0.register(request).await,
            Method::Subscribe => Box::pin(self.0.subscribe(request)).await,
            _ => Ok(ims_cscf::other_method(request)),
        };
        outcome.unwrap_or_else(|refusal| refusal.response(&self.0.cscf, request)).into()
    }
}

/// A name for these parts that is the same at every replica and in every release.
fn digest_of(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
    let hash = parts.into_iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update("\n"));
    hash.finalize().first_chunk().map_or(0, |head| u64::from_be_bytes(*head))
}
