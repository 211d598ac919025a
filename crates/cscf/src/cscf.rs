//! What every procedure of a CSCF knows: its settings, its home domain, the directory and the token key.

use std::net::IpAddr;
use std::sync::Arc;

use ims_cx::{Cx, CxError, LocationInfoAnswer, LocationInfoRequest};
use ims_identity::{Domain, Impu};
use ims_runtime::Context;
use ims_runtime::directory::{self, Directory};
use ims_sip::{HeaderName, Request, Response, Status, Uri};

use crate::{Location, Numbering, Settings, TokenKey, Trunks};

const TEMPORARY_GRUU: &str = "temp-gruu";
const TEMPORARY_GRUU_PREFIX: &str = "tgruu.";

#[derive(Clone)]
pub struct Cscf {
    pub context: Context,
    pub domain: Domain,
    pub directory: directory::Live,
    pub settings: Settings,
}

impl Cscf {
    pub fn current_directory(&self) -> Arc<Directory> {
        self.directory.borrow().clone()
    }

    pub fn numbering(&self) -> Numbering<'_> {
        Numbering { home: &self.domain, plan: &self.settings.numbering }
    }

    pub fn trunks(&self) -> Trunks<'_> {
        Trunks { numbering: self.numbering(), routes: &self.settings.trunk, peers: &self.settings.trunk_peers }
    }

    /// Whether `peer` is in the trust domain: in `--trusted-peers`, or a CSCF of the directory.
    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.settings.trusted_peers.iter().any(|network| network.contains(&peer))
            || self.directory.borrow().has_cscf_at(peer)
    }

    /// Whether `peer` is in `--trunk-peers`, or is the address in a trunk's URI.
    pub fn is_trunk(&self, peer: IpAddr) -> bool {
        self.trunks().has_address(peer)
    }

    /// The public identities that a Request-URI may mean, the likeliest first. A temporary GRUU means its owner.
    pub fn identities_of(&self, uri: &Uri<'_>) -> Vec<Impu> {
        self.open_temporary_gruu(uri).map_or_else(|| self.numbering().identities_of(uri), |(_, owner)| vec![owner])
    }

    /// Sends a LIR for each identity that `uri` may mean, until the HSS knows one. An undecided LIA is an error.
    pub async fn locate(
        &self,
        hss: &dyn Cx,
        uri: &Uri<'_>,
        originating: bool,
    ) -> Result<Option<(Impu, LocationInfoAnswer)>, CxError> {
        for impu in self.identities_of(uri) {
            let lir = LocationInfoRequest { public_identity: impu.to_string(), originating, ..Default::default() };
            let answer = hss.location_info(lir).await?;
            if Location::of(&answer)? != Location::Unknown {
                return Ok(Some((impu, answer)));
            }
        }
        Ok(None)
    }

    /// A refusal whose Warning names this network and the cause (TS 24.228 §6.9.3).
    pub fn refuse(&self, request: &Request, status: Status, cause: impl ToString) -> Response {
        let warning = format!("399 {} {}", self.domain, ims_sip::quote(&cause.to_string()));
        request.response(status).with_header(HeaderName::WARNING, warning)
    }

    /// A refusal with a random Retry-After, so that phones do not all return at once.
    pub fn defer(&self, request: &Request, status: Status, cause: impl ToString) -> Response {
        let seconds = 1 + self.context.entropy.u64() % 10;
        self.refuse(request, status, cause).with_header(HeaderName::RETRY_AFTER, seconds)
    }

    /// Encrypts and authenticates `bytes`, differently each time. The text is safe in a URI's user part or a parameter.
    pub fn seal(&self, purpose: &str, bytes: &[u8]) -> String {
        self.token_key().seal(purpose, bytes, self.context.entropy.bytes())
    }

    /// Decrypts a token that was sealed under this key for the same `purpose`.
    pub fn open(&self, purpose: &str, token: &str) -> Option<Vec<u8>> {
        self.token_key().open(purpose, token)
    }

    /// A digest that is equal in every replica, and cannot be computed without the token key.
    pub fn keyed_digest(&self, purpose: &str, bytes: &[u8]) -> u64 {
        self.token_key().digest(purpose, bytes)
    }

    /// The user part of a new temporary GRUU (RFC 5627 §5.1), which seals all that is needed to route to it.
    pub fn temporary_gruu(&self, registration: u64, impu: &str) -> String {
        let sealed = self.seal(TEMPORARY_GRUU, &[&registration.to_be_bytes(), impu.as_bytes()].concat());
        format!("{TEMPORARY_GRUU_PREFIX}{sealed}")
    }

    /// The registration and the owner of a temporary GRUU of ours.
    pub fn open_temporary_gruu(&self, uri: &Uri<'_>) -> Option<(u64, Impu)> {
        let bytes = self.open(TEMPORARY_GRUU, uri.unescaped_user()?.strip_prefix(TEMPORARY_GRUU_PREFIX)?)?;
        let (registration, impu) = bytes.split_first_chunk()?;
        Some((u64::from_be_bytes(*registration), Impu::parse(str::from_utf8(impu).ok()?).ok()?))
    }

    fn token_key(&self) -> &TokenKey {
        self.settings.token_key.as_ref().unwrap_or_else(|| TokenKey::of_process())
    }
}
