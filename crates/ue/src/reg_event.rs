//! The phone's reg-event subscription to its own registration state (TS 24.229 §5.1.1.3, RFC 6665), with no I/O.

use std::collections::BTreeSet;

use ims_sip::{Contact, HeaderName, Method, Params, Request, Response, Status, Uri};

use crate::reginfo::RegInfo;
use crate::{ContactState, Protection};

const EVENT: HeaderName = HeaderName::new("Event");
const SUBSCRIPTION_STATE: HeaderName = HeaderName::new("Subscription-State");

/// The seconds that §5.1.1.3 has a phone ask for.
const EXPIRES: u32 = 600_000;
const MAX_IDENTITIES: usize = 1024;

/// A NOTIFY of the subscription, which has had its 200.
#[derive(Clone, Debug)]
pub struct Notification {
    pub request: Request,
    /// The SA set that it came over.
    pub way: Protection,
    /// It ends the subscription.
    pub terminated: bool,
    /// The state of this phone's contact. It counts as active while any public identity still has it.
    pub contact: Option<ContactState>,
}

impl Notification {
    /// A parameter of Subscription-State.
    pub(crate) fn parameter(&self, name: &str) -> Option<&str> {
        state_of(&self.request)?.1.get(name)
    }
}

#[derive(Debug)]
pub(crate) struct Subscription {
    call_id: String,
    from: String,
    tag: String,
    cseq: u32,
    dialog: Option<Dialog>,
    ended: bool,
    remote_cseq: u32,
    version: Option<u64>,
    /// The public identities under which the contact is active, which partial documents change.
    identities: BTreeSet<String>,
}

#[derive(Debug)]
struct Dialog {
    to: String,
    target: String,
    route: Vec<String>,
}

impl Subscription {
    /// Makes `request` the first SUBSCRIBE.
    pub fn begin(request: &mut Request) -> Self {
        add_subscribe_headers(request);
        Self {
            call_id: request.call_id().to_owned(),
            from: request.from().to_string(),
            tag: request.from().tag().unwrap_or_default().to_owned(),
            cseq: request.cseq().number,
            dialog: None,
            ended: false,
            remote_cseq: 0,
            version: None,
            identities: BTreeSet::new(),
        }
    }

    /// Turns a new SUBSCRIBE into a refresh. False if there is no dialog to refresh.
    pub fn refresh(&mut self, request: &mut Request) -> bool {
        let Some(dialog) = self.dialog.as_ref().filter(|_| !self.ended) else { return false };
        let Ok(target) = Uri::parse(&dialog.target) else { return false };
        self.cseq = self.cseq.saturating_add(1);
        request.set_uri(target);
        let headers = request.headers_mut();
        headers.set(HeaderName::FROM, &self.from);
        headers.set(HeaderName::TO, &dialog.to);
        headers.set(HeaderName::CALL_ID, &self.call_id);
        headers.set(HeaderName::CSEQ, format_args!("{} {}", self.cseq, Method::Subscribe));
        headers.remove(HeaderName::ROUTE);
        dialog.route.iter().for_each(|route| headers.append(HeaderName::ROUTE, route));
        add_subscribe_headers(request);
        true
    }

    /// Processes the 2xx to a SUBSCRIBE. Returns the seconds granted, unless a NOTIFY has already ended the
    /// subscription.
    pub fn confirm(&mut self, ok: &Response) -> Option<u32> {
        // The SUBSCRIBE has a higher CSeq if it was repeated after a 407.
        self.cseq = self.cseq.max(ok.cseq().number);
        let mut route: Vec<_> = ok.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect();
        route.reverse();
        self.update_dialog(ok.to().to_string(), ok.contacts(), route);
        (!self.ended).then(|| ok.expires().map_or(EXPIRES, |granted| granted.min(EXPIRES)))
    }

    /// The next SUBSCRIBE starts a new dialog.
    pub fn end(&mut self) {
        self.ended = true;
    }

    pub fn owns(&self, request: &Request) -> bool {
        request.method() == Method::Notify && request.call_id() == self.call_id && request.to().tag() == Some(&self.tag)
    }

    /// Reads a NOTIFY that it [`owns`](Self::owns). The error is the refusal to send.
    pub fn notified(
        &mut self,
        request: &Request,
        protection: Protection,
        contact: &str,
    ) -> Result<Notification, Box<Response>> {
        let refuse = |status, reason: &str| Box::new(request.response(status).with_reason(reason));
        let package = request.headers().get(EVENT).and_then(|value| Params::split(value).ok());
        if !package.is_some_and(|(name, _)| name.eq_ignore_ascii_case("reg")) {
            return Err(Box::new(request.response(Status::BAD_EVENT)));
        }
        let (state, _) = state_of(request).ok_or_else(|| refuse(Status::BAD_REQUEST, "No Subscription-State"))?;
        // RFC 3261 §12.2.2.
        if request.cseq().number < self.remote_cseq {
            return Err(refuse(Status::SERVER_INTERNAL_ERROR, "CSeq out of order"));
        }
        let ours = Uri::parse(contact).ok().filter(|_| !request.body().is_empty());
        let info = ours.map(|ours| RegInfo::parse(request.body(), &ours)).transpose();
        let info = info.map_err(|reason| refuse(Status::BAD_REQUEST, reason))?;

        let terminated = state.eq_ignore_ascii_case("terminated");
        self.remote_cseq = request.cseq().number;
        self.ended |= terminated;
        // RFC 6665 §4.1.2.4: a NOTIFY may overtake the 200.
        let route = request.headers().list(HeaderName::RECORD_ROUTE).map(String::from).collect();
        self.update_dialog(request.from().to_string(), request.contacts(), route);
        Ok(Notification {
            request: request.clone(),
            way: protection,
            terminated,
            contact: info.and_then(|info| self.apply_reginfo(info)),
        })
    }

    /// The first message of the notifier makes the dialog, and each may change its target.
    fn update_dialog<'a>(&mut self, to: String, mut contacts: impl Iterator<Item = Contact<'a>>, route: Vec<String>) {
        if let Some(target) = contacts.find_map(Contact::address) {
            self.dialog.get_or_insert(Dialog { to, target: String::new(), route }).target = target.uri().to_string();
        }
    }

    fn apply_reginfo(&mut self, info: RegInfo) -> Option<ContactState> {
        // RFC 3680 §5.2 discards an older document. Some notifiers never increment the version, so an equal one is
        // read.
        if info.version.zip(self.version).is_some_and(|(given, seen)| given < seen) {
            return None;
        }
        self.version = info.version;
        if info.is_full {
            self.identities.clear();
        }
        for (identity, state) in &info.states {
            if !state.active {
                self.identities.remove(identity);
            } else if self.identities.len() < MAX_IDENTITIES {
                self.identities.insert(identity.clone());
            }
        }
        let states = info.states.into_iter().map(|(_, state)| state);
        let relevant = states.filter(|state| state.active || self.identities.is_empty());
        relevant.min_by_key(|state| (!state.active, state.event != "shortened", state.expires))
    }
}

fn add_subscribe_headers(request: &mut Request) {
    let headers = request.headers_mut();
    headers.append(EVENT, "reg");
    headers.append(HeaderName::ACCEPT, "application/reginfo+xml");
    headers.append(HeaderName::EXPIRES, EXPIRES);
}

fn state_of(request: &Request) -> Option<(&str, Params<'_>)> {
    Params::split(request.headers().get(SUBSCRIPTION_STATE)?).ok()
}
