//! What a phone keeps from the 200 to its REGISTER (TS 24.229 §5.1.1.2.1).

use ims_auth::Algorithm;
use ims_sip::{HeaderName, NameAddr, Response};

const P_ASSOCIATED_URI: HeaderName = HeaderName::new("P-Associated-URI");
const SERVICE_ROUTE: HeaderName = HeaderName::new("Service-Route");

#[derive(Clone, Debug)]
pub struct Registration {
    /// The seconds granted to this phone's contact; 0 if it is not bound.
    pub expires: u32,
    /// What the phone authenticated with; `None` if it was never challenged.
    pub algorithm: Option<Algorithm>,
    /// The 200 held an `rspauth`. A wrong one is an error instead.
    pub rspauth_verified: bool,
    /// The 200 itself.
    pub response: Response,
}

impl Registration {
    /// The public identities that the phone may use, the default one first.
    pub fn associated_uris(&self) -> Vec<&str> {
        self.uris(P_ASSOCIATED_URI)
    }

    pub fn service_route(&self) -> Vec<&str> {
        self.uris(SERVICE_ROUTE)
    }

    /// Every contact bound to the public identity, those of other phones included.
    pub fn contacts(&self) -> Vec<&str> {
        let addresses = self.response.contacts().filter_map(|contact| contact.address());
        addresses.filter(|address| address.expires() != Some(0)).map(|address| address.uri().as_str()).collect()
    }

    fn uris(&self, name: HeaderName) -> Vec<&str> {
        let addresses = self.response.headers().list(name).filter_map(|value| NameAddr::parse(value).ok());
        addresses.map(|address| address.uri().as_str()).collect()
    }
}
