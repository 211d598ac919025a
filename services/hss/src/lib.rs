//! The Home Subscriber Server: subscriptions, Cx towards the CSCFs, and the admin API.
//!
//! A replica holds nothing. All state is in the subscriber store, so any replica answers any request.

mod admin;
mod cx;
mod draft;
mod file;
mod import;
mod model;
mod profile;
mod push;
mod restoration;
mod settings;
mod subscribers;
mod view;
pub mod wire;

use std::sync::Arc;

use ims_auth::Ind;
use ims_identity::Domain;
use ims_identity::numbering::NumberingPlan;
use ims_runtime::{Clock, Context, Entropy};
use ims_store::Store;

pub use crate::admin::{AccessError, AdminToken, check_admin_address};
pub use crate::file::hex as parse_hex;
pub use crate::import::ImportError;
pub use crate::settings::Settings;
use crate::subscribers::Subscribers;
pub use crate::subscribers::Unavailable;

/// One replica. It serves Cx as an [`ims_cx::Cx`], and operators through [`Hss::admin_router`] and [`Hss::import`].
#[derive(Clone)]
pub struct Hss {
    subscribers: Subscribers,
    guessed: Subscribers,
    domain: Arc<Domain>,
    numbering: Arc<NumberingPlan>,
    /// The CSCFs' store, which only the admin API reads.
    state: Option<Store>,
    trace_url: Option<Arc<str>>,
    ind: Ind,
    clock: Clock,
    entropy: Entropy,
}

impl Hss {
    /// `domain` is the home network's: it completes short identities, and is the realm of Digest passwords.
    pub fn new(context: &Context, store: Store, domain: Domain, settings: Settings) -> Self {
        let subscribers = Subscribers::new(&store, context.clock);
        Self {
            guessed: subscribers.guessing(),
            subscribers,
            domain: Arc::new(domain),
            numbering: Arc::default(),
            state: None,
            trace_url: settings.trace_url.map(Arc::from),
            ind: settings.ind,
            clock: context.clock,
            entropy: context.entropy.clone(),
        }
    }

    /// Has imports and searches read numbers as the CSCFs read dialled ones.
    pub fn with_numbering(self, plan: NumberingPlan) -> Self {
        Self { numbering: Arc::new(plan), ..self }
    }

    /// Lets the admin API say why a phone fails, from what the CSCFs keep in this store.
    pub fn with_state(self, state: Store) -> Self {
        Self { state: Some(state), ..self }
    }

    /// Keeps the process from being ready while its sealing key does not open the stored subscribers, so that a rolling
    /// update with a wrong key stalls.
    pub fn check_sealing_key(&self, context: &Context) {
        let (check, shutdown) = (self.subscribers.clone().check_key(context), context.shutdown.clone());
        context.shutdown.spawn(async move {
            tokio::select! {
                () = check => {}
                () = shutdown.stopping() => {}
            }
        });
    }

    /// Fires the store's timers in the background until the process stops. Every replica that serves Cx calls it.
    pub fn start_timers(&self, context: &Context) {
        context.shutdown.spawn(self.subscribers.clone().run_timers(context.clone()));
    }
}
