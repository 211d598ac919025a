//! Calls and messages as their two ends route them, for the tests of the proxies between.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use ims_sip::{
    ClientTransaction, Contact, Endpoint, HeaderName, Incoming, Method, Request, Response, ServerTransaction, Status,
    Target, Uri,
};

use super::{Expect, PCSCF, Ue};

static NEXT_ID: AtomicU32 = AtomicU32::new(1);

fn unique() -> u32 {
    NEXT_ID.fetch_add(1, Ordering::Relaxed)
}

/// A user agent.
pub trait Party {
    fn endpoint(&self) -> &Endpoint;
    fn incoming(&mut self) -> &mut Incoming;
    fn identity(&self) -> String;
    fn contact(&self) -> String;
    fn next_hop(&self, request: &Request) -> Target;

    /// A request outside any dialog.
    fn request(&self, method: Method, to: &str) -> Request {
        Request::new(method.clone(), Uri::parse(to).unwrap())
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, format_args!("<{}>;tag=from{}", self.identity(), unique()))
            .with_header(HeaderName::TO, format_args!("<{to}>"))
            .with_header(HeaderName::CALL_ID, format_args!("call{}", unique()))
            .with_header(HeaderName::CSEQ, format_args!("1 {method}"))
            .with_header(HeaderName::CONTACT, format_args!("<{}>", self.contact()))
    }

    fn start(&self, request: Request) -> ClientTransaction {
        let target = self.next_hop(&request);
        self.endpoint().send(request, target)
    }

    async fn next(&mut self) -> ServerTransaction {
        tokio::time::timeout(Duration::from_secs(30), self.incoming().next()).await.expect("no request came").unwrap()
    }

    async fn assert_quiet(&mut self) {
        if let Ok(request) = tokio::time::timeout(Duration::from_secs(3), self.incoming().next()).await {
            panic!("{}", request.unwrap().request());
        }
    }

    /// Responds as RFC 3261 §12.1.1 says, with the same tag each time, and returns this end of the dialog.
    fn reply(&self, transaction: &ServerTransaction, status: u16) -> Leg {
        self.reply_with(transaction, status, |_| ())
    }

    fn reply_with(&self, transaction: &ServerTransaction, status: u16, edit: impl FnOnce(&mut Response)) -> Leg {
        let request = transaction.request();
        let mut response = request.response(Status::new(status).unwrap());
        let headers = response.headers_mut();
        if request.to().tag().is_none() {
            let tag = self.endpoint().local_addr().to_string().replace(':', ".");
            headers.set(HeaderName::TO, format_args!("{};tag={tag}", request.to()));
        }
        request.headers().all(HeaderName::RECORD_ROUTE).for_each(|hop| headers.append(HeaderName::RECORD_ROUTE, hop));
        headers.append(HeaderName::CONTACT, format_args!("<{}>", self.contact()));
        let leg = Leg {
            local: response.to().to_string(),
            remote: request.from().to_string(),
            call_id: request.call_id().into(),
            target: target_of(request.contacts()),
            route: request.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect(),
            cseq: 100,
        };
        edit(&mut response);
        transaction.respond(response);
        leg
    }
}

impl Party for Ue {
    fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    fn incoming(&mut self) -> &mut Incoming {
        &mut self.incoming
    }

    fn identity(&self) -> String {
        self.phone.identity().impu.to_string()
    }

    fn contact(&self) -> String {
        self.phone.contact().to_string()
    }

    fn next_hop(&self, _: &Request) -> Target {
        Target::udp(PCSCF.parse().unwrap())
    }
}

/// One end of a dialog.
#[derive(Clone, Debug)]
pub struct Leg {
    pub local: String,
    pub remote: String,
    pub call_id: String,
    pub target: String,
    pub route: Vec<String>,
    pub cseq: u32,
}

impl Leg {
    /// RFC 3261 §12.1.2.
    pub fn of_caller(response: &Response) -> Self {
        let mut route: Vec<_> = response.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect();
        route.reverse();
        Self {
            local: response.from().to_string(),
            remote: response.to().to_string(),
            call_id: response.call_id().into(),
            target: target_of(response.contacts()),
            route,
            cseq: response.cseq().number,
        }
    }

    pub fn request(&mut self, method: Method) -> Request {
        self.cseq += 1;
        self.numbered(method)
    }

    /// For the 2xx to the last request.
    pub fn ack(&self) -> Request {
        self.numbered(Method::Ack)
    }

    fn numbered(&self, method: Method) -> Request {
        let mut request = Request::new(method.clone(), Uri::parse(&self.target).unwrap())
            .with_header(HeaderName::MAX_FORWARDS, 70)
            .with_header(HeaderName::FROM, &self.local)
            .with_header(HeaderName::TO, &self.remote)
            .with_header(HeaderName::CALL_ID, &self.call_id)
            .with_header(HeaderName::CSEQ, format_args!("{} {method}", self.cseq));
        self.route.iter().for_each(|hop| request.headers_mut().append(HeaderName::ROUTE, hop));
        request
    }
}

fn target_of<'a>(mut contacts: impl Iterator<Item = Contact<'a>>) -> String {
    contacts.find_map(Contact::address).map(|contact| contact.uri().to_string()).unwrap_or_default()
}

/// Sets up a call, and returns the caller's end and the callee's.
pub async fn connect(caller: &mut impl Party, uri: &str, callee: &mut impl Party) -> (Leg, Leg) {
    let call = caller.start(caller.request(Method::Invite, uri));
    accept(caller, call, callee).await
}

/// The same for an INVITE that is under way.
pub async fn accept(caller: &impl Party, mut call: ClientTransaction, callee: &mut impl Party) -> (Leg, Leg) {
    let invite = callee.next().await;
    assert_eq!(invite.request().method(), Method::Invite);
    let called = callee.reply(&invite, 200);
    let calling = Leg::of_caller(&call.final_response().await.unwrap().status_is(200));
    drop(caller.start(calling.ack()));
    assert_eq!(callee.next().await.request().method(), Method::Ack);
    (calling, called)
}

/// Sends a request that the other end accepts, and returns it as it arrived.
pub async fn deliver(sender: &impl Party, request: Request, receiver: &mut impl Party) -> Request {
    let (method, mut sent) = (request.method().clone(), sender.start(request));
    let arrived = receiver.next().await;
    assert_eq!(arrived.request().method(), method);
    receiver.reply(&arrived, 200);
    sent.final_response().await.unwrap().status_is(200);
    arrived.request().clone()
}

/// The final response to a request that no other party is to see.
pub async fn outcome(sender: &impl Party, request: Request) -> Response {
    sender.start(request).final_response().await.unwrap()
}
