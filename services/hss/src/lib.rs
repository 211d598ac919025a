//! The Home Subscriber Server: Cx towards the CSCFs, and the subscriber records.
//!
//! A Cx request enters at `cx`, and an operator's change at `management`. All state is in the subscriber store, so any
//! replica answers any request.

mod cx;
mod deprecated;
mod expiry;
mod management;
mod outbox;
mod record;
mod restoration;
mod sealing_key;
mod settings;
mod subscribers;
mod timer;

use std::sync::Arc;

use ims_auth::Ind;
use ims_identity::Domain;
use ims_runtime::{Clock, Context, Entropy};
use ims_store::Store;

pub use crate::deprecated::*;
pub use crate::settings::Settings;
use crate::subscribers::Subscribers;

/// One replica. It serves the CSCFs as an [`ims_cx::Cx`], and operators as an [`ims_provisioning::hss::ManagedHss`].
#[derive(Clone)]
pub struct Hss {
    subscribers: Subscribers,
    /// The same, but reading from what this replica has recently seen.
    guessed: Subscribers,
    domain: Arc<Domain>,
    ind: Ind,
    clock: Clock,
    entropy: Entropy,
    admin: deprecated::AdminSettings,
}

impl Hss {
    /// `domain` is the home network's, and the realm of Digest passwords.
    pub fn new(context: &Context, store: Store, domain: Domain, settings: Settings) -> Self {
        let subscribers = Subscribers::new(&store, context.clock);
        Self {
            guessed: subscribers.guessing(),
            subscribers,
            domain: Arc::new(domain),
            ind: settings.ind,
            clock: context.clock,
            entropy: context.entropy.clone(),
            admin: deprecated::AdminSettings { trace_url: settings.trace_url, ..Default::default() },
        }
    }

    /// Keeps the process from being ready while its sealing key does not open the stored subscribers, so that a rolling
    /// update with a wrong key stalls.
    pub fn check_sealing_key(&self, context: &Context) {
        let (check, shutdown) = (sealing_key::check(self.subscribers.table.clone(), context), context.shutdown.clone());
        context.shutdown.spawn(async move {
            tokio::select! {
                () = check => {}
                () = shutdown.stopping() => {}
            }
        });
    }

    /// Fires the store's timers in the background until the process stops. Every replica that serves Cx calls it.
    pub fn start_timers(&self, context: &Context) {
        context.shutdown.spawn(timer::run(self.subscribers.clone(), context.shutdown.clone()));
    }
}
