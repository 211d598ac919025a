//! A reg-event subscription as its subscriber routes it, for the tests of the proxies on its way.

use std::time::Duration;

use ims_sip::{Contact, HeaderName, Method, Request, Response, Status, Uri};

use super::{Ue, lines};

pub struct RegDialog {
    /// The last SUBSCRIBE.
    pub subscribe: Request,
}

impl RegDialog {
    /// A first SUBSCRIBE from this phone, to its own identity.
    pub fn of(ue: &Ue) -> Self {
        let (impu, address) = (ue.phone.identity().impu.as_str(), ue.endpoint.local_addr());
        let subscribe = Request::new(Method::Subscribe, Uri::parse(impu).unwrap())
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, format_args!("<{impu}>;tag=watcher"))
            .with_header(HeaderName::TO, format_args!("<{impu}>"))
            .with_header(HeaderName::CALL_ID, format_args!("reg-{}-{}", address.ip(), address.port()))
            .with_header(HeaderName::CSEQ, "1 SUBSCRIBE")
            .with_header(HeaderName::CONTACT, format_args!("<{}>", ue.phone.contact()))
            .with_header(HeaderName::new("Event"), "reg")
            .with_header(HeaderName::EXPIRES, 3600);
        Self { subscribe }
    }

    /// Subscribes through the P-CSCF, and takes the first NOTIFY.
    pub async fn open(ue: &mut Ue) -> Self {
        let mut dialog = Self::of(ue);
        dialog.confirm(&ue.send(dialog.subscribe.clone()).await);
        next_notify(ue).await.unwrap();
        dialog
    }

    /// RFC 3261 §12.1.2.
    pub fn confirm(&mut self, ok: &Response) {
        assert_eq!(ok.status(), Status::OK, "{ok}");
        self.subscribe.set_uri(ok.contacts().find_map(Contact::address).unwrap().uri());
        let headers = self.subscribe.headers_mut();
        headers.set(HeaderName::TO, ok.to());
        headers.remove(HeaderName::ROUTE);
        ok.headers().list(HeaderName::RECORD_ROUTE).for_each(|route| headers.prepend(HeaderName::ROUTE, route));
    }

    pub fn refresh(&mut self, expires: u32) -> Request {
        let cseq = self.subscribe.cseq().number + 1;
        self.subscribe.headers_mut().set(HeaderName::CSEQ, format_args!("{cseq} SUBSCRIBE"));
        self.subscribe.headers_mut().set(HeaderName::EXPIRES, expires);
        self.subscribe.clone()
    }
}

/// Accepts the NOTIFY that comes within three seconds, if one does.
pub async fn next_notify(ue: &mut Ue) -> Option<Request> {
    let transaction = tokio::time::timeout(Duration::from_secs(3), ue.incoming.next()).await.ok()??;
    let notify = transaction.request().clone();
    assert_eq!(notify.method(), Method::Notify);
    transaction.respond(notify.response(Status::OK));
    Some(notify)
}

pub fn is_last(notify: &Request) -> bool {
    lines(notify.headers(), "Subscription-State")[0].starts_with("terminated")
}
