//! THIG's own entry in a dialog's Record-Route, which brings the dialog's requests back through an I-CSCF.

use std::borrow::Cow;

use ims_cscf::{Cscf, FarEnd};
use ims_runtime::trace;
use ims_sip::{HeaderName, Headers, NameAddr, Request};

use crate::route::{OwnNames, routes};

const PURPOSE: &str = "hidden dialog";

/// The party outside the hidden network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outside {
    /// A P-CSCF, which knows the name of all our replicas.
    Access,
    /// A subscriber to the reg event. Its notifier finds us by DNS, so it is given our address.
    Subscriber,
    Trunk,
}

/// Our Record-Route entry in one dialog. Its token admits that dialog's requests, and no others.
pub struct ThigDialog {
    pub entry: String,
    pub outside: Outside,
    /// The trace of a trunk's call. It is sealed here because a trunk's own headers are not trusted.
    pub traceparent: Option<String>,
    /// Where the trunk's first request came from.
    pub trunk: Option<FarEnd>,
}

impl ThigDialog {
    pub fn new(cscf: &Cscf, names: &OwnNames, request: &Request, outside: Outside) -> Self {
        let (mut sealed, mut traceparent, mut trunk) = (request.call_id().to_owned(), None, None);
        if outside == Outside::Trunk {
            traceparent = trace::traceparent();
            trunk = FarEnd::trunk_behind(cscf, &request.top_via());
            sealed.extend(["\n", traceparent.as_deref().unwrap_or_default()]);
            sealed.extend(trunk.iter().flat_map(|trunk| ["\n", &trunk.address]));
        }
        let host = match outside {
            Outside::Access => names.common.clone(),
            Outside::Subscriber | Outside::Trunk => names.endpoint.advertised().to_string(),
        };
        let token = cscf.seal(PURPOSE, sealed.as_bytes());
        Self { entry: format!("<sip:{token}@{host};lr>"), outside, traceparent, trunk }
    }

    /// The entry at the top of a request's Route, if it was made for that request's dialog.
    pub fn of(cscf: &Cscf, request: &Request) -> Option<Self> {
        request.to().tag()?;
        let top = routes(request).next()?;
        let sealed = String::from_utf8(cscf.open(PURPOSE, &top.unescaped_user()?)?).ok()?;
        // The lines are the Call-ID, and for a trunk the trace and the trunk's address.
        let mut lines = sealed.split('\n');
        lines.next().filter(|call_id| *call_id == request.call_id())?;
        let (traceparent, address) = (lines.next(), lines.next());
        Some(Self {
            entry: format!("<{top}>"),
            outside: if traceparent.is_some() { Outside::Trunk } else { Outside::Access },
            traceparent: traceparent.filter(|it| !it.is_empty()).map(String::from),
            trunk: address.map(|address| FarEnd { address: address.into(), is_trunk: true }),
        })
    }

    pub fn record(&self, request: &mut Request) {
        request.headers_mut().prepend(HeaderName::RECORD_ROUTE, &self.entry);
    }

    /// The entries of a response's Record-Route that were added after ours.
    pub fn hops_above<'a>(&self, headers: &'a Headers) -> Vec<&'a str> {
        let own = user(&self.entry);
        headers.list(HeaderName::RECORD_ROUTE).take_while(|hop| user(hop) != own).collect()
    }
}

fn user(hop: &str) -> Option<Cow<'_, str>> {
    NameAddr::parse(hop).ok()?.uri().unescaped_user()
}
