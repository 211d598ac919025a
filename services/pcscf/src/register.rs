//! A REGISTER on its way in, and its answer on the way out (TS 24.229 §5.2.2).

use ims_cscf::{BadRegister, Protection, Registrant, Unanswered, header};
use ims_sip::{Flow, HeaderName, Request, Response, Status, proxy};
use ims_store::StoreError;

use crate::association::{Accepted, Phone};
use crate::{Pcscf, border};

const SEC_AGREE: &str = "sec-agree";

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Malformed(#[from] BadRegister),
    #[error("The Request-URI is not this network's domain")]
    ForeignDomain,
    #[error("A REGISTER must come straight from the phone, with one Via")]
    Relayed,
    #[error("The state store is unavailable")]
    Store(#[from] StoreError),
    #[error("No I-CSCF answered")]
    IcscfSilent,
    #[error("The I-CSCF is unavailable")]
    IcscfUnavailable,
}

impl Pcscf {
    pub(crate) async fn register(&self, request: &Request, flow: Flow) -> Response {
        if let Err(refusal) = check_sec_agree(request).and_then(|()| proxy::check(request, &["path"])) {
            return refusal;
        }
        self.relay(request, flow).await.unwrap_or_else(|refusal| self.refuse(request, refusal))
    }

    fn refuse(&self, request: &Request, refusal: Refusal) -> Response {
        match &refusal {
            Refusal::Malformed(fault) => fault.response(request),
            Refusal::ForeignDomain => self.cscf.refuse(request, Status::NOT_FOUND, refusal),
            Refusal::Relayed => self.cscf.refuse(request, Status::FORBIDDEN, refusal),
            Refusal::Store(error) => {
                tracing::debug!(%error, "cannot use the IP address check table");
                self.cscf.defer(request, Status::SERVICE_UNAVAILABLE, refusal)
            }
            Refusal::IcscfSilent => self.cscf.refuse(request, Status::SERVER_TIMEOUT, refusal),
            Refusal::IcscfUnavailable => self.cscf.defer(request, Status::SERVER_INTERNAL_ERROR, refusal),
        }
    }

    async fn relay(&self, request: &Request, flow: Flow) -> Result<Response, Refusal> {
        if !request.uri().host().is_some_and(|host| host.eq_ignore_ascii_case(self.cscf.domain.as_str())) {
            return Err(Refusal::ForeignDomain);
        }
        // The core takes the bottom Via for the phone's address, and only the top one has been checked.
        if request.vias().nth(1).is_some() {
            return Err(Refusal::Relayed);
        }
        let registrant = Registrant::of(request, &self.cscf.domain)?;
        let phone = Phone::new(flow, &request.top_via(), &registrant.impi);

        // §5.2.2.3
        let is_associated = registrant.credentials.is_some() && self.associations.holds(&phone).await?;
        let protection = match is_associated {
            true => Some(Protection::IpAssocYes),
            false => registrant.param("response").map(|_| Protection::IpAssocPending),
        };

        let directory = self.cscf.current_directory();
        let answered = self.icscfs.send(self.towards_core(request, protection), &directory.icscf).await;
        let mut response = answered.map_err(|failure| match failure {
            Unanswered::Silent => Refusal::IcscfSilent,
            Unanswered::Unavailable => Refusal::IcscfUnavailable,
        })?;
        if response.status().is_success() {
            let accepted = Accepted { impu: &registrant.impu, request, response: &response };
            self.associations.record(&phone, is_associated, &accepted).await?;
        }
        border::outward(response.headers_mut());
        Ok(proxy::relay(request, response))
    }

    /// §5.2.2.1
    fn towards_core(&self, request: &Request, protection: Option<Protection>) -> Request {
        let mut copy = proxy::forward(request);
        let headers = copy.headers_mut();
        border::inward(headers, protection);
        headers.append(header::PATH, &self.path);
        if !headers.has_token(HeaderName::REQUIRE, "path") {
            headers.append(HeaderName::REQUIRE, "path");
        }
        let (icid, network) = (u128::from_be_bytes(self.cscf.context.entropy.bytes()), &self.network);
        headers.append(header::P_CHARGING_VECTOR, format_args!("icid-value={icid:032x};orig-ioi={network}"));
        headers.append(header::P_VISITED_NETWORK_ID, network);
        copy
    }
}

/// RFC 3329 §2.3.1 addresses `sec-agree` to the first hop, in both headers.
fn check_sec_agree(request: &Request) -> Result<(), Response> {
    if [HeaderName::REQUIRE, HeaderName::PROXY_REQUIRE].iter().any(|&it| request.headers().has_token(it, SEC_AGREE)) {
        let reason = "Bad Extension (IPsec is off: start the P-CSCF with --ipsec, or turn it off in the phone)";
        let refusal = request.response(Status::BAD_EXTENSION).with_reason(reason);
        return Err(refusal.with_header(HeaderName::UNSUPPORTED, SEC_AGREE));
    }
    Ok(())
}
