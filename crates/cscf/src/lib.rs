//! What the three CSCFs share: serving SIP, whom to trust, reading who registers, and sending to a set of replicas.

mod far_end;
pub mod header;
mod hops;
mod location;
mod meter;
mod number_uri;
mod outcome;
mod overload;
mod pulse;
mod readiness;
pub mod recall;
mod registrant;
mod relay;
mod replicas;
mod roster;
mod routing;
mod secret;
mod serve;
mod settings;
mod target;
mod token;
mod trunk;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ims_identity::Domain;
use ims_runtime::Context;
use ims_runtime::directory::{self, Directory};
use ims_sip::{Config, Endpoint, HostPort, Incoming, Request, Response, Status};

pub use async_trait::async_trait;
pub use ims_identity::numbering::Number;

pub use crate::far_end::FarEnd;
pub use crate::hops::{Hop, Hops};
pub use crate::location::Location;
pub use crate::number_uri::{host_and_port, uri_for_identity, uri_for_trunk};
pub use crate::outcome::Outcome;
pub use crate::overload::{Allowance, Claim, Gate, Place, Source};
pub use crate::readiness::Siblings;
pub use crate::registrant::{BadRegister, Protection, Registrant, is_emergency, is_emergency_contact};
pub use crate::relay::{Editor, Relay, Step};
pub use crate::replicas::{Patience, Replicas, Unanswered};
pub use crate::routing::{
    DEVICE, DIALOG, ORIGINATING, POOL, RETARGETED, TOKENIZED_BY, UNLOCATED, is_hidden, is_originating, is_probe,
    pool_at, pool_of, restore_vias, starts_dialog,
};
pub use crate::secret::secret;
pub use crate::serve::{Answer, Handler, other_method};
pub use crate::settings::Settings;
pub use crate::token::TokenKey;
pub use crate::trunk::Trunk;

/// The XML namespace of what our S-CSCF tells a P-CSCF beyond RFC 3680.
pub const REGINFO_EXTENSIONS: &str = "urn:kube-ims:reginfo";

/// An endpoint, and the requests that arrive at it.
pub type Listener = (Endpoint, Incoming);

/// Whom an endpoint faces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Phones, and anyone else.
    Access,
    /// Other parts of the network. A stranger is refused.
    Core,
}

impl Side {
    fn label(self) -> &'static str {
        match self {
            Self::Access => "access",
            Self::Core => "core",
        }
    }
}

/// A CSCF's place in the network.
#[derive(Clone)]
pub struct Cscf {
    pub context: Context,
    pub domain: Domain,
    pub directory: directory::Live,
    pub settings: Settings,
}

impl Cscf {
    /// An endpoint's configuration, with the limits of the settings and an observer that keeps the metrics.
    pub fn endpoint_config(&self, side: Side, bind: SocketAddr, advertised: Option<HostPort>) -> Config {
        let observer = Arc::new(meter::Meter::new(&self.context.metrics, side));
        Config { advertised, limits: self.settings.limits(side), observer: Some(observer), ..Config::new(bind) }
    }

    pub fn current_directory(&self) -> Arc<Directory> {
        self.directory.borrow().clone()
    }

    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.settings.trusted_peers.iter().any(|network| network.contains(&peer))
            || self.directory.borrow().has_cscf_at(peer)
    }

    /// A refusal whose Warning names this network and the cause (TS 24.228 §6.9.3).
    pub fn refuse(&self, request: &Request, status: Status, cause: impl ToString) -> Response {
        let warning = format!("399 {} {}", self.domain, ims_sip::quote(&cause.to_string()));
        request.response(status).with_header(ims_sip::HeaderName::WARNING, warning)
    }

    /// A refusal that invites another try, after a time that is spread so that phones do not all return at once.
    pub fn defer(&self, request: &Request, status: Status, cause: impl ToString) -> Response {
        let seconds = 1 + self.context.entropy.u64() % 10;
        self.refuse(request, status, cause).with_header(ims_sip::HeaderName::RETRY_AFTER, seconds)
    }
}
