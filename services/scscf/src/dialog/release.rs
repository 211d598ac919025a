//! Release by the network (TS 24.229 §5.4.5.1.2): when a contact's registration ends, and at the upper lifetime.
//!
//! The record goes only after the BYEs, so if this replica dies another sends them again.

use std::sync::Arc;

use futures_util::future::join_all;
use ims_cscf::{Hop, header};
use ims_identity::{Impi, Impu};
use ims_runtime::trace::Parent;
use ims_sip::proxy::Branch;
use ims_sip::{HeaderName, Method, Uri};
use ims_store::Due;
use tokio::task::JoinHandle;

use crate::Scscf;
use crate::draft::Draft;
use crate::record::{Call, Calls, End};
use crate::refusal::Refusal;
use crate::sending::{Envelope, PATIENCE};

/// No request of the dialog can have had a higher one, so none has to be stored on its way (RFC 3261 §12.2.2).
const LAST_CSEQ: u32 = (1 << 31) - 1;

impl Call {
    pub(super) fn is_registered(&self, owner: &Draft) -> bool {
        let set = Impu::parse(&self.impu).ok().and_then(|impu| owner.user.serving(&impu));
        set.is_some_and(|set| set.is_bound(self.contact, owner.now))
    }
}

impl Scscf {
    pub(crate) async fn run_call_timers(self: Arc<Self>) {
        let expire = |Due { id, record, .. }: Due<Calls>| {
            let scscf = self.clone();
            self.cscf.context.tracer.server("release", Parent::None, async move {
                let now = scscf.cscf.context.clock.now().as_millis();
                let over = record.calls.into_iter().filter(|call| call.ends_at <= now).collect();
                scscf.release(&id, over, "SIP;cause=408;text=\"The call has reached its time limit\"").await
            })
        };
        self.calls.run_timers(&self.cscf.context.shutdown, expire).await;
    }

    /// Ends the calls of the contacts that this private identity no longer has registered.
    pub(crate) async fn release_deregistered(self: &Arc<Self>, impi: &Impi) -> Result<(), Refusal> {
        let mut calls = self.calls_of(impi).await?;
        if calls.is_empty() {
            return Ok(());
        }
        let owner = self.checked(self.load(impi).await?).await?;
        calls.retain(|call| !call.is_registered(&owner));
        self.release(impi.as_str(), calls, "SIP;cause=480;text=\"The user has been deregistered\"").await
    }

    async fn release(&self, impi: &str, calls: Vec<Call>, reason: &str) -> Result<(), Refusal> {
        let ways =
            calls.iter().flat_map(|call| [(call, &call.caller, &call.callee), (call, &call.callee, &call.caller)]);
        let byes: Vec<_> = ways.filter_map(|(call, from, to)| self.send_bye(call, from, to, reason)).collect();
        let _ = tokio::time::timeout(PATIENCE, join_all(byes)).await;
        self.counters.released.inc_by(calls.len() as u64);
        self.change_calls(impi, |stored| stored.retain(|known| !calls.iter().any(|call| call.is_same(known)))).await?;
        Ok(())
    }

    /// The transaction runs to its end, even when we have stopped waiting for it.
    fn send_bye(&self, call: &Call, from: &End, to: &End, reason: &str) -> Option<JoinHandle<()>> {
        let envelope = Envelope { from: &from.address, to: &to.address, call_id: &call.call_id, cseq: LAST_CSEQ };
        let mut bye = envelope.request(Method::Bye, Uri::parse(&to.target).ok()?).with_header(header::REASON, reason);
        to.route.iter().for_each(|hop| bye.headers_mut().append(HeaderName::ROUTE, hop));
        let mut branch = self.hops.branch(bye, Hop::Known);
        Some(tokio::spawn(async move { while branch.next_response().await.is_some() {} }))
    }
}
