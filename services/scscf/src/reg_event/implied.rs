//! The P-CSCF's subscription between our own nodes, which its Path implies and which has no dialog.
//!
//! The P-CSCF learns of a REGISTER from its 200, and of an expiry from its own clock. It is sent a NOTIFY only for what
//! it cannot see: a change by the network, or a REGISTER that came another way.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::header::{EVENT, SUBSCRIPTION_STATE};
use ims_identity::Impi;
use ims_runtime::trace::{self, Parent};
use ims_sip::{HeaderName, Method, NameAddr, Request, Status};

use super::CONTENT_TYPE;
use super::reginfo::State;
use crate::Scscf;
use crate::record::{Binding, Notice, Registration};
use crate::refusal::Refusal;
use crate::sending::{Envelope, PATIENCE};

/// A NOTIFY can overtake the 200 that makes the P-CSCF's entry. One that finds no entry is sent again after this long.
const SECOND_TRY_AFTER: Duration = Duration::from_secs(2);

impl Scscf {
    pub(crate) async fn notify_pcscfs(self: &Arc<Self>, impi: &Impi, notice: &Notice) -> Result<(), Refusal> {
        let (home, now) = (&self.cscf.domain, self.cscf.context.clock.now());
        let mut requests = Vec::new();
        for binding in &notice.ended_unseen {
            let alone =
                Notice { identities: notice.identities.clone(), ended: vec![binding.clone()], ..Notice::default() };
            let state = State::new(&[], Some((impi, &alone)), home, now);
            requests.extend(self.implied_notification(&notice.set, binding, &state, "terminated;reason=noresource"));
        }
        if notice.is_altered
            && let Some(set) = self.load(impi).await?.user.set_named(&notice.set)
        {
            for binding in set.normal_bindings(now).filter(|it| it.implied_subscription().is_some()) {
                let alone = Registration { bindings: vec![binding.clone()], ..set.clone() };
                let state = State::new(&[(impi, &alone)], None, home, now);
                let standing = format!("active;expires={}", binding.seconds_left(now));
                requests.extend(self.implied_notification(&notice.set, binding, &state, &standing));
            }
        }
        let traceparent = trace::traceparent();
        // The transactions run to their end, even when we have stopped waiting for them.
        let sending = requests.into_iter().map(|request| {
            let (parent, task) = (Parent::Peer(traceparent.as_deref()), self.clone().send_implied(request));
            tokio::spawn(self.cscf.context.tracer.server("NOTIFY", parent, task))
        });
        let _ = tokio::time::timeout(PATIENCE, join_all(sending)).await;
        Ok(())
    }

    /// It goes along the Path, and the P-CSCF's own entry there tells it which phone is meant.
    fn implied_notification(&self, aor: &str, binding: &Binding, state: &State<'_>, standing: &str) -> Option<Request> {
        let (pcscf, route) = binding.path.split_last()?;
        let (pcscf, id) = (NameAddr::parse(pcscf).ok()?.uri(), format!("{:016x}", self.cscf.context.entropy.u64()));
        let envelope = Envelope { from: &format!("<{aor}>;tag={id}"), to: &format!("<{aor}>"), call_id: &id, cseq: 1 };
        let mut request = envelope.request(Method::Notify, pcscf);
        let headers = request.headers_mut();
        route.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        headers.append(EVENT, "reg");
        headers.append(SUBSCRIPTION_STATE, standing);
        request.set_body(CONTENT_TYPE, state.document(0, None).into());
        Some(request)
    }

    async fn send_implied(self: Arc<Self>, mut request: Request) {
        if self.send_until_served(request.clone()).await == Some(Status::CALL_DOES_NOT_EXIST)
            && tokio::time::timeout(SECOND_TRY_AFTER, self.cscf.context.shutdown.stopping()).await.is_err()
        {
            request.headers_mut().set(HeaderName::CSEQ, "2 NOTIFY");
            self.send_until_served(request).await;
        }
    }
}
