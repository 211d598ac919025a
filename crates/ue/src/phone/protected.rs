//! Where registration meets the security associations (TS 24.229 §5.1.1.5).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ims_sip::Response;

use super::Phone;
use crate::sec_agree::{Protection, SecAgree};
use crate::sets::{SetId, Sets};
use crate::{Agreement, PhoneError, Way};

/// The standard sets no limit on starting anew. This is the one that it sets for invalid challenges.
const MAX_RESTARTS: u8 = 2;

impl Phone {
    /// From now on it asks for IPsec. `transaction` is 64 × T1.
    pub(crate) fn protect(&mut self, protection: Protection, now: Instant, transaction: Duration) {
        self.move_to(SocketAddr::new(protection.address, protection.server_port.get()), self.transport);
        self.security = Some(Box::new(SecAgree::new(protection, now, transaction)));
    }

    /// Makes the next REGISTER an initial one, sent unprotected. The sets stay for the transactions under way.
    pub fn start_over(&mut self) {
        self.change_sets(Sets::retire);
        self.starts_over = true;
    }

    /// What the latest REGISTER is to go over.
    pub(crate) fn way(&self) -> Way {
        self.way
    }

    pub(crate) fn sets(&self) -> Option<&Sets> {
        self.security.as_ref().map(|security| &security.sets)
    }

    pub(crate) fn temporary_mut(&mut self) -> Option<&mut Agreement> {
        self.security.as_mut()?.sets.get_mut(Way::Temporary).map(|set| &mut set.agreement)
    }

    /// Tells it the time. Sets whose life is over are deleted.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.change_sets(|sets| sets.advance(now));
    }

    pub(crate) fn used(&mut self, set: Option<SetId>) {
        self.change_sets(|sets| set.into_iter().for_each(|id| sets.used(id)));
    }

    pub(crate) fn heard(&mut self, set: Option<SetId>) {
        self.change_sets(|sets| set.into_iter().for_each(|id| sets.heard(id)));
    }

    pub(crate) fn drop_temporary(&mut self) {
        self.change_sets(Sets::drop_temporary);
    }

    /// Follows the card's verdict on a 401. False if the challenge is abandoned and not answered.
    pub(super) fn agree(&mut self, response: &Response) -> Result<bool, PhoneError> {
        let Some(security) = &mut self.security else { return Ok(true) };
        let Some((ck, ik)) = self.authenticator.take_keys() else {
            // §5.1.1.5.3: the report of an invalid challenge has a new Security-Client, and no new set.
            security.offer_afresh();
            return Ok(true);
        };
        if let Err(cause) = security.agree(response, ck, ik) {
            security.offer_afresh();
            self.authenticator.forget();
            if self.restarts == MAX_RESTARTS {
                return Err(PhoneError::NoAgreement(cause));
            }
            self.restarts += 1;
            self.call_id = self.new_call_id();
            return Ok(false);
        }
        // Annex F.4: behind NAT, the contact has the address that the P-CSCF sees.
        let seen_as = security.sets.get(Way::Temporary).and_then(|set| set.agreement.address);
        let Protection { address, server_port, .. } = security.protection;
        self.move_to(SocketAddr::new(seen_as.unwrap_or(address), server_port.get()), self.transport);
        Ok(true)
    }

    /// Whether a 200 to the latest REGISTER can be believed, as far as the sets go.
    pub(super) fn check_protected(&self) -> Result<(), PhoneError> {
        match (self.sets(), self.way) {
            (Some(_), Way::Unprotected) => Err(PhoneError::Unprotected),
            (Some(sets), Way::Temporary) if sets.get(Way::Temporary).is_none() => Err(PhoneError::TemporarySetExpired),
            _ => Ok(()),
        }
    }

    pub(super) fn change_sets(&mut self, change: impl FnOnce(&mut Sets)) {
        if let Some(security) = &mut self.security {
            change(&mut security.sets);
        }
    }
}
