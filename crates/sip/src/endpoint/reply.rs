//! Where the response to a request goes (RFC 3261 §18.2, RFC 3581).
//!
//! It goes to the IP address that the request came from, whatever `received`, `rport` value or `maddr` its sender
//! wrote. Otherwise anyone could aim our responses at a third party.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;

use super::Stack;
use crate::transport::{DEFAULT_PORT, Receiver};
use crate::view::host::push_ip;
use crate::view::text::elements;
use crate::{Direction, Edit, Event, Flow, HeaderName, Param, Request, Response, SendError, Transport, Via};

#[derive(Clone, Copy)]
pub(super) struct ReplyPath {
    pub(super) flow: Flow,
    /// Where a datagram goes, or a new connection if that of the flow has gone.
    addr: SocketAddr,
}

impl ReplyPath {
    pub(super) fn new(via: &Via<'_>, flow: Flow) -> Self {
        let mut addr = flow.remote;
        if flow.channel.is_none() && (flow.transport.is_reliable() || !via.params().contains("rport")) {
            addr.set_port(via.port().unwrap_or(DEFAULT_PORT));
        }
        Self { flow, addr }
    }

    /// Like [`send`](Self::send), and also by `latest` if a retransmission or a CANCEL has come another way.
    ///
    /// The first path is still used while it exists, so that nobody else on the sender's host can take the responses
    /// away from it.
    pub(super) fn send_also<'a>(
        &self,
        latest: Option<Self>,
        stack: &Arc<Stack>,
        bytes: &Bytes,
        sent: impl FnOnce(Flow) -> Event<'a>,
    ) {
        let is_other = |latest: &Self| (latest.addr, latest.flow.connection) != (self.addr, self.flow.connection);
        let Some(latest) = latest.filter(is_other) else { return self.send(stack, bytes, sent) };
        latest.send(stack, bytes, sent);
        if !self.flow.transport.is_reliable() || stack.connection(self.flow).is_ok() {
            self.send(stack, bytes, |flow| Event::Retransmission { direction: Direction::Sent, flow });
        }
    }

    /// Sends `bytes`, reporting first the event that `sent` makes of the flow they take.
    pub(super) fn send<'a>(&self, stack: &Arc<Stack>, bytes: &Bytes, sent: impl FnOnce(Flow) -> Event<'a>) {
        let onward = Flow { remote: self.addr, connection: None, ..self.flow };
        let outcome = if self.flow.transport == Transport::Udp {
            stack.observe(sent(onward));
            stack.send_datagram(bytes, onward)
        } else {
            // Whoever is on another TLS connection has not proved to be who asked.
            let connection = stack
                .connection(self.flow)
                .or_else(|gone| if self.flow.transport == Transport::Tls { Err(gone) } else { stack.connect(onward) });
            let queued = connection.and_then(|connection| {
                stack.observe(sent(connection.flow));
                connection.send(bytes)
            });
            queued.map_err(SendError::from)
        };
        if let Err(cause) = outcome {
            stack.send_failed(cause, self.flow);
        }
    }
}

/// Writes the true source into the top Via, so that whoever reads it further on can believe it.
pub(super) fn stamp_via(request: &mut Request, source: SocketAddr) {
    let mut top = true;
    request.headers_mut().rewrite(HeaderName::VIA, |line| {
        let stamped = std::mem::take(&mut top).then(|| stamped(line, source));
        stamped.flatten().map_or(Edit::Keep, Edit::Replace)
    });
}

/// `line` with its first element stamped, unless that is right as it stands.
fn stamped(line: &str, source: SocketAddr) -> Option<String> {
    let via = Via::parse(elements(line).next()?).ok()?;
    let mut stamped = String::with_capacity(line.len() + 64);
    stamped.push_str(via.head());
    let (mut rport, mut claims_source) = (false, false);
    for param in via.params().iter() {
        match param {
            _ if param.is_any_of(&["rport"]) => rport = true,
            _ if param.is_any_of(&["received"]) => claims_source = true,
            Param { name, value: Some(value) } => stamped.extend([";", name, "=", value]),
            Param { name, value: None } => stamped.extend([";", name]),
        }
    }
    // RFC 3581 §4: with `rport`, `received` is added even if it repeats the sent-by host.
    if rport || via.ip() != Some(source.ip()) {
        stamped.push_str(";received=");
        push_ip(&mut stamped, source.ip());
    } else if !claims_source {
        return None;
    }
    if rport {
        stamped.extend([";rport=", itoa::Buffer::new().format(source.port())]);
    }
    stamped.push_str(&line[via.as_str().len()..]);
    Some(stamped)
}

/// RFC 3261 §8.2.6.2. A To that is missing or malformed is left alone.
pub(super) fn ensure_to_tag(response: &mut Response, tag: impl FnOnce() -> u64) {
    let to = response.to();
    if to.tag().is_none() && !to.as_str().is_empty() {
        let tagged = format!("{to};tag={:016x}", tag());
        response.headers_mut().set(HeaderName::TO, tagged);
    }
}
