//! Where the response to a request goes (RFC 3261 §18.2, RFC 3581).
//!
//! It goes to the IP address that the request came from, whatever `received`, `rport` value or `maddr` its sender
//! wrote. Otherwise anyone could aim our responses at a third party.

use std::net::SocketAddr;

use crate::transport::DEFAULT_PORT;
use crate::view::host::push_ip;
use crate::view::text::list_elements;
use crate::{Edit, Flow, HeaderName, Param, Request, Response, Via};

#[derive(Clone, Copy)]
pub(super) struct ReplyPath {
    pub(super) flow: Flow,
    /// Where a datagram goes, or a new connection if that of the flow has gone.
    pub(super) addr: SocketAddr,
}

impl ReplyPath {
    pub(super) fn new(via: &Via<'_>, flow: Flow) -> Self {
        let mut addr = flow.remote;
        if flow.channel.is_none() && (flow.transport.is_reliable() || !via.params().contains("rport")) {
            addr.set_port(via.port().unwrap_or(DEFAULT_PORT));
        }
        Self { flow, addr }
    }
}

/// Writes the actual source into `received` and `rport` of the top Via, so that later hops can trust them.
pub(super) fn stamp_via(request: &mut Request, source: SocketAddr) {
    let mut top = true;
    request.headers_mut().rewrite(HeaderName::VIA, |line| {
        let stamped = std::mem::take(&mut top).then(|| stamped(line, source));
        stamped.flatten().map_or(Edit::Keep, Edit::Replace)
    });
}

/// `line` with the source written into its first element, or `None` if it needs no change.
fn stamped(line: &str, source: SocketAddr) -> Option<String> {
    let via = Via::parse(list_elements(line).next()?).ok()?;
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
