//! What the gate must know of a phone's request to put it before others, or to spare it a limit.

use ims_cscf::{Claim, Registrant};
use ims_sip::{Method, Request, ServerTransaction};

use crate::Pcscf;
use crate::flow::FlowToken;
use crate::refusal::Refusal;

impl Pcscf {
    pub(crate) fn claim(&self, request: &Request) -> Option<Claim> {
        if request.method() == Method::Register {
            ims_cscf::is_emergency(request).then_some(Claim::Emergency)
        } else if request.to().tag().is_some() {
            let (_, token) = FlowToken::in_route(&self.cscf, request)?;
            (!token.is_from_path()).then_some(Claim::Dialog)
        } else {
            self.is_emergency(&request.uri()).then_some(Claim::Emergency)
        }
    }

    pub(crate) async fn is_registered(&self, transaction: &ServerTransaction) -> Result<bool, Refusal> {
        let (request, phone) = (transaction.request(), self.phone(transaction).await?);
        let (impi, found) = (Registrant::of(request, &self.cscf.domain)?.impi, self.associations.at(phone.place()));
        Ok(found.await?.vouch_for(&phone, &impi, ims_cscf::is_emergency(request), &self.core_name))
    }
}
