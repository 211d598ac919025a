//! The far end of a call, played by hand on a raw port.

use std::net::SocketAddr;
use std::time::Duration;

use ims_sip::{HeaderName, Message, Method, Network, Port, Request, Response, Status, Target};
use tokio::time::{Instant, timeout_at};

use crate::support::{addr, request, response, settle, uri};

/// The endpoint under test.
pub const US: &str = "192.0.2.2:5060";

/// A request of one call, as a user agent hands it to its endpoint.
pub fn in_call(method: Method) -> Request {
    let cseq = format!("7 {method}");
    Request::new(method, uri("sip:bob@example.com"))
        .with_header(HeaderName::ROUTE, "<sip:first;lr>, <sip:second;lr>")
        .with_header(HeaderName::FROM, "Alice <sip:alice@example.com>;tag=a")
        .with_header(HeaderName::TO, "<sip:bob@example.com>")
        .with_header(HeaderName::CALL_ID, "call")
        .with_header(HeaderName::CSEQ, cseq)
}

/// The same, as it comes from 192.0.2.1.
pub fn from_peer(method: Method, branch: &str) -> Request {
    in_call(method).with_header(HeaderName::VIA, format_args!("SIP/2.0/UDP 192.0.2.1;rport;branch={branch}"))
}

pub fn answer(request: &Request, code: u16, tag: &str) -> Response {
    let mut response = request.response(Status::new(code).unwrap());
    response.headers_mut().set(HeaderName::TO, format_args!("<sip:bob@example.com>;tag={tag}"));
    response
}

pub struct Party(Port);

impl Party {
    pub fn new(network: &Network, at: &str) -> Self {
        Self(network.bind(addr(at)).unwrap())
    }

    pub fn addr(&self) -> SocketAddr {
        self.0.local_addr()
    }

    pub fn target(&self) -> Target {
        Target::udp(self.addr())
    }

    pub async fn send(&self, message: impl ToString) {
        self.0.send_to(message.to_string(), addr(US));
        settle().await;
    }

    pub async fn reply(&self, request: &Request, code: u16) {
        self.send(answer(request, code, "b")).await;
    }

    /// The next message, which has arrived by now and has this method.
    pub async fn expect(&mut self, method: Method) -> Request {
        settle().await;
        let request = request(self.0.try_recv().unwrap_or_else(|| panic!("no {method}")).bytes);
        assert_eq!(request.method(), method);
        request
    }

    pub fn response(&mut self) -> Response {
        response(self.0.try_recv().expect("a response").bytes)
    }

    /// What has arrived since the last look: methods and status codes.
    pub async fn heard(&mut self) -> Vec<String> {
        settle().await;
        let name = |message| match message {
            Message::Request(request) => request.method().to_string(),
            Message::Response(response) => response.status().code().to_string(),
        };
        std::iter::from_fn(|| self.0.try_recv()).map(|datagram| name(Message::parse(datagram.bytes).unwrap())).collect()
    }

    pub async fn assert_quiet(&mut self) {
        assert_eq!(self.heard().await, [""; 0]);
    }

    /// When each datagram of the next `seconds` arrives, in milliseconds from now.
    pub async fn schedule(&mut self, seconds: u64) -> Vec<u128> {
        let (start, mut times) = (Instant::now(), Vec::new());
        while timeout_at(start + Duration::from_secs(seconds), self.0.recv()).await.is_ok() {
            times.push(start.elapsed().as_millis());
        }
        times
    }
}
