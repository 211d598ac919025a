//! Our own entries in Path and Record-Route, by which requests come back to cross the border.

use std::borrow::Cow;

use ims_cscf::{Cscf, FarEnd, header};
use ims_runtime::trace;
use ims_sip::{HeaderName, Headers, NameAddr, Request};

use crate::{Icscf, routes};

const PURPOSE: &str = "hidden dialog";
const PATH_USER: &str = "term";

/// Who is on the other side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outside {
    /// A P-CSCF, which knows the name of all our replicas.
    Access,
    /// A subscriber to the reg event. Its notifier finds us by DNS, so it is given our address.
    Watcher,
    Trunk,
}

/// Our place in one dialog. Its token lets that dialog's requests, and no others, through.
pub struct Gate {
    pub entry: String,
    pub outside: Outside,
    /// A trunk's requests bring none that we would believe.
    pub traceparent: Option<String>,
    /// Where the trunk's first request came from.
    pub trunk: Option<FarEnd>,
}

impl Gate {
    /// The gate that tops the Route of a request within its dialog.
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

impl Icscf {
    pub(crate) fn new_gate(&self, request: &Request, outside: Outside) -> Gate {
        let (mut sealed, mut traceparent, mut trunk) = (request.call_id().to_owned(), None, None);
        if outside == Outside::Trunk {
            traceparent = trace::traceparent();
            trunk = FarEnd::trunk_behind(&self.cscf, &request.top_via());
            sealed.extend(["\n", traceparent.as_deref().unwrap_or_default()]);
            sealed.extend(trunk.iter().flat_map(|trunk| ["\n", &trunk.address]));
        }
        let host = match outside {
            Outside::Access => self.common_name(),
            Outside::Watcher | Outside::Trunk => self.endpoint.advertised().to_string(),
        };
        Gate {
            entry: format!("<sip:{}@{host};lr>", self.cscf.seal(PURPOSE, sealed.as_bytes())),
            outside,
            traceparent,
            trunk,
        }
    }

    /// §5.10.2.1: so that requests for the phone leave through one of us.
    pub(crate) fn add_path(&self, register: &mut Request) {
        register.headers_mut().prepend(header::PATH, format_args!("<sip:{PATH_USER}@{};lr>", self.common_name()));
    }

    /// A new gate, for a request that has come by our entry in a Path.
    pub(crate) fn gate_of_path(&self, request: &Request) -> Option<Gate> {
        let top = routes(request).next().filter(|top| top.unescaped_user().is_some_and(|user| user == PATH_USER))?;
        self.is_named_by(&top).then(|| self.new_gate(request, Outside::Access))
    }
}
