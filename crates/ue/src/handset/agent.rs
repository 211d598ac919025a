//! The part of a handset that registration and calls share: building a request, and sending it over the right SA set.

use std::collections::VecDeque;

use ims_sip::{ClientTransaction, HeaderName, Method, Request, Timers, Transport, Uri};

use super::event::Event;
use super::link::Link;
use crate::dialog::Dialog;
use crate::driver::now;
use crate::sa_sets::SaSetId;
use crate::sdp::Session;
use crate::{Failure, Phone, Protection, Registration};

/// Events that wait for the user. Beyond it the oldest is dropped.
const MAX_EVENTS: usize = 256;

/// A request about to leave. It has no Via, which the endpoint adds.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub request: Request,
    /// The SA set to send it over.
    pub way: Protection,
    pub transport: Transport,
}

pub(super) type Hook<T> = Box<dyn FnMut(&mut T) + Send>;

pub(super) struct UserAgent {
    pub phone: Phone,
    pub link: Link,
    pub registration: Option<Registration>,
    pub timers: Timers,
    /// Events that the user has not read yet.
    pub events: VecDeque<Event>,
    /// The protection of the last request, and the Retry-After of its response.
    pub last: (Protection, Option<u32>),
    pub on_send: Hook<Outgoing>,
}

impl UserAgent {
    pub fn request(&mut self, method: Method, to: Uri<'_>) -> Request {
        self.phone.advance(now());
        self.phone.originate(method, to, self.link.pcscf.addr, self.registration.as_ref())
    }

    /// A request within a dialog. `cseq` is given only for an ACK, which repeats that of its INVITE.
    pub fn request_in(&mut self, dialog: &mut Dialog, method: Method, cseq: Option<u32>) -> Request {
        let cseq = cseq.unwrap_or_else(|| dialog.next_cseq());
        let mut request = self.request(method, Uri::parse(&dialog.target).expect("a target was a URI"));
        dialog.adopt(&mut request, cseq);
        // Only a re-INVITE refreshes the target, and it adds its own.
        request.headers_mut().remove(HeaderName::CONTACT);
        request
    }

    pub fn new_session(&mut self) -> Session {
        Session::new(self.link.plain.local_addr().ip(), self.phone.random() as u32)
    }

    pub fn outgoing(&self, request: Request) -> Outgoing {
        let protection = if self.link.protected.is_some() { Protection::Established } else { Protection::Unprotected };
        Outgoing { request, way: protection, transport: self.link.pcscf.transport }
    }

    /// Sends one request, and tells which set it went over.
    pub fn start(&mut self, mut outgoing: Outgoing) -> Result<(ClientTransaction, Option<SaSetId>), Failure> {
        self.sync_sa_sets()?;
        (self.on_send)(&mut outgoing);
        let Outgoing { request, way: protection, transport } = outgoing;
        self.last = (protection, None);
        let set = self.phone.sets().and_then(|sets| sets.get(protection)).map(|set| set.id);
        let transaction = match protection {
            Protection::Unprotected => Some(self.link.send_plain(request, transport)),
            _ => set.and_then(|id| self.link.send_protected(request, id, transport)),
        };
        let transaction = transaction.ok_or(Failure::NoSuchSet(protection))?;
        self.phone.on_transaction(set);
        Ok((transaction, set))
    }

    /// Advances the phone's clock, and makes the data plane hold the same SA sets as the phone.
    pub fn sync_sa_sets(&mut self) -> Result<(), Failure> {
        self.phone.advance(now());
        let synced = self.phone.sets().map_or(Ok(()), |sets| self.link.sync_sa_sets(sets, now()));
        // Only a temporary set is ever new, so that is the one which could not be installed.
        synced.inspect_err(|_| self.phone.drop_temporary())
    }

    pub fn report(&mut self, event: Event) {
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }
}
