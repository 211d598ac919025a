//! Network-initiated call release (TS 24.229 §5.4.5.1.2): when the registration of a contact ends, and at
//! `--max-call-time`.
//!
//! The record is removed only after the BYEs, so if this replica dies another sends them again.

use std::sync::Arc;

use futures_util::future::join_all;
use ims_cscf::{Hop, Hops, header};
use ims_identity::{Impi, Impu};
use ims_runtime::metrics::{CALLS_RELEASED, Counter};
use ims_runtime::trace::Parent;
use ims_sip::proxy::Branch;
use ims_sip::{HeaderName, Method, Uri};
use ims_store::Due;
use tokio::task::JoinHandle;

use super::calls::CallRecords;
use crate::record::{Call, Calls, Party, UserRecord};
use crate::uac::{DialogHeaders, RESPONSE_TIMEOUT};
use crate::{Config, Result};

/// The highest CSeq, so that the dialog's own need not be stored at each request (RFC 3261 §12.2.2).
const LAST_CSEQ: u32 = (1 << 31) - 1;

impl Call {
    pub(super) fn is_registered(&self, owner: &UserRecord) -> bool {
        let set = Impu::parse(&self.impu).ok().and_then(|impu| owner.user.serving(&impu));
        set.is_some_and(|set| set.is_bound(self.contact, owner.now))
    }
}

pub struct CallRelease {
    config: Arc<Config>,
    pub calls: Arc<CallRecords>,
    hops: Hops,
    released: Counter,
}

impl CallRelease {
    pub fn new(config: &Arc<Config>, calls: Arc<CallRecords>, hops: &Hops) -> Arc<Self> {
        let released = config.cscf.context.metrics.series(CALLS_RELEASED, []);
        Arc::new(Self { config: config.clone(), calls, hops: hops.clone(), released })
    }

    pub async fn run_timers(self: Arc<Self>) {
        let expire = |Due { id, record, .. }: Due<Calls>| {
            let this = self.clone();
            self.config.cscf.context.tracer.server("release", Parent::None, async move {
                let now = this.config.now().as_millis();
                let over = record.calls.into_iter().filter(|call| call.ends_at <= now).collect();
                this.release(&id, over, "SIP;cause=408;text=\"The call has reached its time limit\"").await
            })
        };
        self.calls.table.run_timers(&self.config.cscf.context.shutdown, expire).await;
    }

    /// Ends the calls of the contacts that this private identity no longer has registered.
    pub async fn release_deregistered(&self, impi: &Impi) -> Result<()> {
        let mut calls = self.calls.of(impi).await?;
        if calls.is_empty() {
            return Ok(());
        }
        let owner = self.calls.restoration.load_checked(impi).await?;
        calls.retain(|call| !call.is_registered(&owner));
        self.release(impi.as_str(), calls, "SIP;cause=480;text=\"The user has been deregistered\"").await
    }

    async fn release(&self, impi: &str, calls: Vec<Call>, reason: &str) -> Result<()> {
        let directions =
            calls.iter().flat_map(|call| [(call, &call.caller, &call.callee), (call, &call.callee, &call.caller)]);
        let byes: Vec<_> = directions.filter_map(|(call, from, to)| self.send_bye(call, from, to, reason)).collect();
        let _ = tokio::time::timeout(RESPONSE_TIMEOUT, join_all(byes)).await;
        self.released.inc_by(calls.len() as u64);
        self.calls.change(impi, |stored| stored.retain(|known| !calls.iter().any(|call| call.is_same(known)))).await?;
        Ok(())
    }

    /// The transaction runs to its end, even when we have stopped waiting for it.
    fn send_bye(&self, call: &Call, from: &Party, to: &Party, reason: &str) -> Option<JoinHandle<()>> {
        let dialog = DialogHeaders { from: &from.address, to: &to.address, call_id: &call.call_id, cseq: LAST_CSEQ };
        let mut bye = dialog.request(Method::Bye, Uri::parse(&to.target).ok()?).with_header(header::REASON, reason);
        to.route.iter().for_each(|hop| bye.headers_mut().append(HeaderName::ROUTE, hop));
        let mut branch = self.hops.branch(bye, Hop::Known);
        Some(tokio::spawn(async move { while branch.next_response().await.is_some() {} }))
    }
}
