//! THIG, topology hiding (TS 24.229 §5.10.4): inner names and addresses leave the network only as tokens.
//!
//! P-CSCFs and the trunks that call in are outside. The setting decides whether we join the route of a registration or
//! a trunk's call. From then on the route decides, so that changing the setting breaks no registration and no dialog.

mod dialog;
mod tokeniser;

use ims_cscf::{Cscf, Hop, Hops, Relay, TOKENIZED_BY, header, is_hidden};
use ims_sip::{HeaderName, Method, Request, Response, Uri};

pub use self::dialog::{Outside, ThigDialog};
pub use self::tokeniser::Tokeniser;
use crate::refusal::Refusal;
use crate::route::{OwnNames, routes};
use crate::screening;

const PATH_USER: &str = "term";

/// Whether the hop after us is one that we have hidden. The sender may have left out the entry that names us.
pub fn has_hidden_next_hop(request: &Request) -> bool {
    let ends_with_us = request.to().tag().is_some() && routes(request).nth(1).is_none();
    routes(request).take(2).any(|hop| is_hidden(&hop)) || (ends_with_us && is_hidden(&request.uri()))
}

/// A NOTIFY that overtakes the 200 to its SUBSCRIBE makes the dialog (RFC 6665 §4.3).
fn is_recorded(request: &Request) -> bool {
    ims_cscf::starts_dialog(request) || request.method() == Method::Notify
}

pub struct Thig {
    pub is_enabled: bool,
    pub cscf: Cscf,
    pub names: OwnNames,
    pub hops: Hops,
}

impl Thig {
    pub fn new_dialog(&self, request: &Request, outside: Outside) -> ThigDialog {
        ThigDialog::new(&self.cscf, &self.names, request, outside)
    }

    /// §5.10.2.1: adds us to Path, so that requests for the phone leave through an I-CSCF.
    pub fn add_path(&self, register: &mut Request) {
        register.headers_mut().prepend(header::PATH, format_args!("<sip:{PATH_USER}@{};lr>", self.names.common));
    }

    /// A new dialog entry, for a request that has come by our entry in a Path.
    pub fn dialog_of_path(&self, request: &Request) -> Option<ThigDialog> {
        let top = routes(request).next().filter(|top| top.unescaped_user().is_some_and(|user| user == PATH_USER))?;
        self.names.matches(&top).then(|| self.new_dialog(request, Outside::Access))
    }

    /// Puts the I-CSCFs on top of the Service-Route (§5.4.1.2.2).
    pub fn hide_registration(&self, response: &mut Response) {
        let is_redirection = response.status().code() / 100 == 3;
        let headers = response.headers_mut();
        if let Some(hidden) = tokeniser::hidden_service_route(&self.cscf, headers) {
            headers.set(header::SERVICE_ROUTE, format_args!("<sip:{};lr>, {hidden}", self.names.common));
        }
        if is_redirection {
            headers.remove(HeaderName::CONTACT);
        }
    }

    /// Decrypts the Request-URI and the hidden Route entries of a request from outside. Other entries only led to us.
    pub fn reveal(&self, request: &mut Request) -> Result<(), Refusal> {
        let hidden = routes(request).filter(is_hidden).map(|hop| tokeniser::opened_route(&self.cscf, request, &hop));
        let inner = hidden.collect::<Option<Vec<_>>>().ok_or(Refusal::ForeignRoute)?;
        let headers = request.headers_mut();
        headers.remove(HeaderName::ROUTE);
        inner.iter().flat_map(|hops| hops.lines()).for_each(|hop| headers.append(HeaderName::ROUTE, hop));
        if is_hidden(&request.uri()) {
            let target =
                tokeniser::opened(&self.cscf, tokeniser::CONTACT, &request.uri()).ok_or(Refusal::ForeignRoute)?;
            request.set_uri(Uri::parse(&target).map_err(|_| Refusal::ForeignRoute)?);
        }
        Ok(())
    }

    /// Sends a request from outside to a pool, and hides what the responses show.
    pub fn enter(&self, pool: Hop, mut copy: Request, dialog: ThigDialog) -> Relay {
        let is_recorded = is_recorded(&copy);
        if is_recorded {
            dialog.record(&mut copy);
        }
        let mut tokeniser = Tokeniser::new(&self.cscf);
        let relay = Relay::new(&self.cscf).editing(move |request, response| {
            tokeniser.hide_response(request, response, is_recorded.then_some(&dialog));
            if dialog.outside == Outside::Trunk {
                screening::to_trunk(response.headers_mut());
            }
        });
        relay.with(self.hops.branch(copy, pool))
    }

    /// Sends a request out with the topology hidden, and restores its Vias and Record-Route in the responses.
    pub async fn leave(&self, mut copy: Request, dialog: ThigDialog) -> Relay {
        copy.headers_mut().remove_first_element(HeaderName::ROUTE);
        Tokeniser::new(&self.cscf).hide_request(&mut copy);
        let is_recorded = is_recorded(&copy);
        if is_recorded {
            dialog.record(&mut copy);
        }
        // The transaction remembers the Vias, so this one need not carry them.
        let (domain, token) = (&self.cscf.domain, u128::from_be_bytes(self.cscf.context.entropy.bytes()));
        let headers = copy.headers_mut();
        headers
            .set(HeaderName::VIA, format_args!("SIP/2.0/UDP {domain};branch=z9hG4bK{token:x};{TOKENIZED_BY}={domain}"));
        if dialog.outside == Outside::Trunk {
            screening::to_trunk(headers);
        }

        let hop = match &dialog.trunk {
            Some(trunk) => trunk.hop(&self.cscf, &self.hops, &copy).await,
            None => Hop::Known,
        };
        let relay = Relay::new(&self.cscf).editing(move |request, response| {
            ims_cscf::restore_vias(request, response);
            let headers = response.headers_mut();
            if headers.contains(HeaderName::RECORD_ROUTE) {
                let outer = if is_recorded { dialog.hops_above(headers) } else { Vec::new() };
                let own = is_recorded.then_some(dialog.entry.as_str());
                let route = outer.into_iter().chain(own).chain(request.headers().list(HeaderName::RECORD_ROUTE));
                let route = route.collect::<Vec<_>>().join(", ");
                tokeniser::set_list(headers, HeaderName::RECORD_ROUTE, &route);
            }
            if dialog.outside == Outside::Trunk {
                screening::from_trunk(headers);
            }
        });
        relay.with(self.hops.branch(copy, hop))
    }
}
