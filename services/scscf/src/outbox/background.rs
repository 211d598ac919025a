//! Work that runs after an answer has been sent, bounded for each replica.

use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use ims_cscf::async_trait;
use ims_identity::Impi;
use ims_runtime::Context;
use ims_runtime::trace::{self, Parent};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Result;
use crate::record::Notice;

const MAX_TASKS: usize = 10_000;

/// Sends a notice. Sending changes user records in turn, so the user table knows the sender only by this trait.
#[async_trait]
pub trait Deliver: Send + Sync {
    async fn deliver(self: Arc<Self>, impi: Impi, notice: Notice) -> Result<()>;
}

pub struct Background {
    context: Context,
    permits: Arc<Semaphore>,
    delivery: Weak<dyn Deliver>,
}

impl Background {
    pub fn new(context: &Context, delivery: Weak<impl Deliver + 'static>) -> Self {
        Self { context: context.clone(), permits: Arc::new(Semaphore::new(MAX_TASKS)), delivery }
    }

    pub fn deliver(&self, impi: Impi, notice: Notice) {
        if let Some(delivery) = self.delivery.upgrade() {
            self.spawn(self.permit(), "notice", delivery.deliver(impi, notice));
        }
    }

    pub fn permit(&self) -> Option<OwnedSemaphorePermit> {
        self.permits.clone().try_acquire_owned().ok()
    }

    /// Runs `work` in the trace of the current request. Without a permit it is dropped, and the record's timer later
    /// sends the notice or the first NOTIFY.
    pub fn spawn(
        &self,
        permit: Option<OwnedSemaphorePermit>,
        name: &'static str,
        work: BoxFuture<'static, Result<()>>,
    ) {
        let Some(permit) = permit else { return tracing::debug!(work = name, "too many background tasks") };
        // The work may store further notices, which must be delivered even while the replica stops.
        let (delivery, parent) = (self.delivery.upgrade(), trace::traceparent());
        let traced = self.context.tracer.server(name, Parent::Peer(parent.as_deref()), work);
        self.context.shutdown.spawn(async move {
            if let Err(error) = traced.await {
                tracing::warn!(%error, work = name, "a background task failed");
            }
            drop((permit, delivery));
        });
    }
}
