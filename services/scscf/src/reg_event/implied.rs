//! The implied reg-event subscription of our own P-CSCF: a parameter in its Path stands for it, and it has no dialog.
//!
//! The P-CSCF learns of a REGISTER from its 200, and of an expiry from its own clock. It gets a NOTIFY only for what it
//! cannot see: a network-initiated change, or a REGISTER that came by another path.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ims_cscf::header::{EVENT, SUBSCRIPTION_STATE};
use ims_identity::Impi;
use ims_runtime::trace::{self, Parent};
use ims_sip::{HeaderName, Method, NameAddr, Request, Status};

use super::notify::Notifier;
use super::reginfo::{CONTENT_TYPE, RegInfo};
use crate::record::{Binding, Notice, Registration};
use crate::uac::{DialogHeaders, RESPONSE_TIMEOUT, Uac};
use crate::{Config, Result};

/// A NOTIFY can overtake the 200 that creates the P-CSCF's state. After a 481, it is sent once more after this time.
const SECOND_TRY_AFTER: Duration = Duration::from_secs(2);

pub async fn notify_pcscfs(notifier: &Notifier, impi: &Impi, notice: &Notice) -> Result<()> {
    let Notifier { config, location, uac } = notifier;
    let (home, now) = (&config.cscf.domain, config.now());
    let mut requests = Vec::new();
    for binding in &notice.ended_unseen {
        let alone = Notice { identities: notice.identities.clone(), ended: vec![binding.clone()], ..Notice::default() };
        let state = RegInfo::new(&[], Some((impi, &alone)), home, now);
        requests.extend(notification(config, &notice.set, binding, &state, "terminated;reason=noresource"));
    }
    if notice.is_altered
        && let Some(set) = location.users.load(impi).await?.user.set_named(&notice.set)
    {
        for binding in set.normal_bindings(now).filter(|it| it.implied_subscription().is_some()) {
            let alone = Registration { bindings: vec![binding.clone()], ..set.clone() };
            let state = RegInfo::new(&[(impi, &alone)], None, home, now);
            let status = format!("active;expires={}", binding.seconds_left(now));
            requests.extend(notification(config, &notice.set, binding, &state, &status));
        }
    }
    let traceparent = trace::traceparent();
    // The transactions run to their end, even when we have stopped waiting for them.
    let sending = requests.into_iter().map(|request| {
        let (parent, task) = (Parent::Peer(traceparent.as_deref()), send(uac.clone(), request));
        tokio::spawn(config.cscf.context.tracer.server("NOTIFY", parent, task))
    });
    let _ = tokio::time::timeout(RESPONSE_TIMEOUT, join_all(sending)).await;
    Ok(())
}

/// It goes along the Path, and the P-CSCF's own entry there tells it which phone is meant.
fn notification(config: &Config, aor: &str, binding: &Binding, state: &RegInfo<'_>, status: &str) -> Option<Request> {
    let (pcscf, route) = binding.path.split_last()?;
    let (pcscf, id) = (NameAddr::parse(pcscf).ok()?.uri(), format!("{:016x}", config.cscf.context.entropy.u64()));
    let dialog = DialogHeaders { from: &format!("<{aor}>;tag={id}"), to: &format!("<{aor}>"), call_id: &id, cseq: 1 };
    let mut request = dialog.request(Method::Notify, pcscf);
    let headers = request.headers_mut();
    route.iter().for_each(|hop| headers.append(HeaderName::ROUTE, hop));
    headers.append(EVENT, "reg");
    headers.append(SUBSCRIPTION_STATE, status);
    request.set_body(CONTENT_TYPE, state.document(0, None).into());
    Some(request)
}

async fn send(uac: Arc<Uac>, mut request: Request) {
    if uac.send_until_served(request.clone()).await == Some(Status::CALL_DOES_NOT_EXIST)
        && tokio::time::timeout(SECOND_TRY_AFTER, uac.config.cscf.context.shutdown.stopping()).await.is_err()
    {
        request.headers_mut().set(HeaderName::CSEQ, "2 NOTIFY");
        uac.send_until_served(request).await;
    }
}
