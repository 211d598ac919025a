//! Messages and an observer that the other modules share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ims_sip::{Config, Endpoint, Event, Flow, Frame, Framer, HeaderName, Incoming, Message, Method, Observer};
use ims_sip::{ParseError, Request, Response, SendError, Status, Target, Uri};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt};

pub fn addr(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub fn uri(text: &str) -> Uri<'_> {
    Uri::parse(text).unwrap()
}

pub fn request(bytes: impl AsRef<[u8]>) -> Request {
    Message::parse(bytes).unwrap().into_request().unwrap()
}

pub fn response(bytes: impl AsRef<[u8]>) -> Response {
    Message::parse(bytes).unwrap().into_response().unwrap()
}

/// An OPTIONS with this Via, after `SIP/2.0/`, and these further lines.
pub fn options_via(via: &str, lines: &str) -> String {
    format!(
        "OPTIONS sip:bob@example.com SIP/2.0\r\nVia: SIP/2.0/{via}\r\nFrom: <sip:alice@example.com>;tag=a\r\n\
         To: <sip:bob@example.com>\r\nCall-ID: call\r\nCSeq: 1 OPTIONS\r\n{lines}Content-Length: 0\r\n\r\n"
    )
}

pub fn options(lines: &str) -> String {
    options_via("UDP 192.0.2.1;branch=z9hG4bK1", lines)
}

pub fn warnings(response: &Response) -> Vec<&str> {
    response.headers().all(HeaderName::WARNING).collect()
}

/// A request as a user agent hands it to its endpoint.
pub fn register() -> Request {
    Request::new(Method::Register, uri("sip:example.com"))
        .with_header(HeaderName::MAX_FORWARDS, 70)
        .with_header(HeaderName::FROM, "<sip:alice@example.com>;tag=a")
        .with_header(HeaderName::TO, "<sip:alice@example.com>")
        .with_header(HeaderName::CALL_ID, "call")
        .with_header(HeaderName::CSEQ, "1 REGISTER")
}

/// Sends `request`, answers it, and returns the flow that the server saw.
pub async fn exchange(client: &Endpoint, request: Request, target: Target, server: &mut Incoming) -> Flow {
    let mut transaction = client.send(request, target);
    let received = server.next().await.unwrap();
    assert_eq!(received.request().top_via().transport(), received.flow().transport.as_str());
    received.respond(received.request().response(Status::OK));
    assert_eq!(transaction.final_response().await.unwrap().status(), Status::OK);
    received.flow()
}

/// Reads one message and not a byte more.
pub async fn read_message(stream: &mut (impl AsyncRead + Unpin)) -> bytes::Bytes {
    let mut framer = Framer::new(usize::MAX);
    loop {
        framer.buffer().extend_from_slice(&[stream.read_u8().await.unwrap()]);
        if let Some(Frame::Message(bytes)) = framer.next_frame().unwrap() {
            return bytes;
        }
    }
}

/// On a paused clock, returns once every task has done what it can.
pub async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

#[derive(Default)]
pub struct Events(Mutex<Vec<String>>, Mutex<Vec<String>>);

impl Events {
    pub fn watch(config: &mut Config) -> Arc<Self> {
        let events = Arc::<Self>::default();
        config.observer = Some(events.clone());
        events
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }

    /// What a role would log.
    pub fn take_reports(&self) -> Vec<String> {
        std::mem::take(&mut self.1.lock())
    }
}

impl Observer for Events {
    fn unreachable(&self, flow: Flow, cause: SendError) {
        self.1.lock().push(format!("{} {}: {cause}", flow.transport, flow.remote));
    }

    fn dropped_response(&self, flow: Flow, fault: Option<ParseError>) {
        self.1.lock().push(format!(
            "response from {}: {}",
            flow.remote,
            fault.map_or("stray".into(), |it| it.to_string())
        ));
    }

    fn observe(&self, event: Event<'_>) {
        self.0.lock().push(match event {
            Event::Received { method, status: None, .. } => format!("received {method}"),
            Event::Received { status: Some(status), .. } => format!("received {}", status.code()),
            Event::Sent { method, status: None, .. } => format!("sent {method}"),
            Event::Sent { status: Some(status), .. } => format!("sent {}", status.code()),
            Event::Retransmission { direction, .. } => format!("{} again", direction.as_str()),
            Event::Dropped { reason, .. } => format!("dropped {}", reason.as_str()),
            Event::Refused { status, .. } => format!("refused {}", status.code()),
        });
    }
}
