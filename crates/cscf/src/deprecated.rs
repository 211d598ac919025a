//! Names of earlier releases.

use ims_sip::{Endpoint, Uri};

use crate::{Cscf, Number};

#[deprecated(note = "use `Priority`")]
pub type Claim = crate::Priority;
#[deprecated(note = "use `AdmissionControl`")]
pub type Gate = crate::AdmissionControl;
#[deprecated(note = "use `OutcomeHeader`")]
pub type Outcome = crate::OutcomeHeader;
#[deprecated(note = "use `Timeouts`")]
pub type Patience = crate::Timeouts;
#[deprecated(note = "use `Permit`")]
pub type Place = crate::Permit;
#[deprecated(note = "use `RelayEvent`")]
pub type Step = crate::RelayEvent;

#[deprecated(note = "use `restoration_query`")]
pub mod recall {
    pub use crate::restoration_query::*;
}

impl Cscf {
    #[deprecated(note = "use `numbering().is_home`")]
    pub fn is_home(&self, uri: &Uri<'_>) -> bool {
        self.numbering().is_home(uri)
    }

    #[deprecated(note = "use `numbering().number_of`")]
    pub fn number_of(&self, uri: &Uri<'_>) -> Option<Number> {
        self.numbering().number_of(uri)
    }

    #[deprecated(note = "use `trunks().for_number`")]
    pub fn trunks_for_number(&self, number: &Number) -> Vec<&str> {
        self.trunks().for_number(number)
    }

    #[deprecated(note = "use `trunks().for_domain`")]
    pub fn trunks_for_domain(&self, host: &str) -> Vec<&str> {
        self.trunks().for_domain(host)
    }

    #[deprecated(note = "use `ims_cscf::start_heartbeat`")]
    pub fn start_pulse(&self, core: Endpoint, heartbeat: ims_history::Heartbeat) {
        crate::start_heartbeat(self, core, heartbeat);
    }
}
