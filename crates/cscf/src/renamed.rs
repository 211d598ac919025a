//! Unreleased names, kept until the other crates use the new ones.

use ims_sip::{Endpoint, Uri};

use crate::{Cscf, Number, Siblings};

#[deprecated(note = "use `RateLimiter`")]
pub type Allowance = crate::RateLimiter;
#[deprecated(note = "use `SourcePrefix`")]
pub type Source = crate::SourcePrefix;

impl Cscf {
    #[deprecated(note = "use `numbering().is_below_home`")]
    pub fn is_below_home(&self, host: &str) -> bool {
        self.numbering().is_below_home(host)
    }

    #[deprecated(note = "use `numbering().global_number_of`")]
    pub fn global_number_of(&self, uri: &Uri<'_>) -> Option<Number> {
        self.numbering().global_number_of(uri)
    }

    #[deprecated(note = "use `trunks().number_at_other_host`")]
    pub fn number_at_other_host(&self, uri: &Uri<'_>) -> Option<Number> {
        self.trunks().number_at_other_host(uri)
    }

    #[deprecated(note = "use `trunks().has_host`")]
    pub fn is_trunk_host(&self, uri: &Uri<'_>) -> bool {
        self.trunks().has_host(uri)
    }

    #[deprecated(note = "use `trunks().has_named_for`")]
    pub fn has_trunk_named_for(&self, host: &str) -> bool {
        self.trunks().has_named_for(host)
    }

    #[deprecated(note = "use `ims_cscf::at_home`")]
    pub fn at_home(&self, uri: &Uri<'_>) -> Option<String> {
        crate::at_home(uri, &self.domain)
    }

    #[deprecated(note = "use `ims_cscf::corrected_target`")]
    pub fn corrected_target(&self, uri: &Uri<'_>, is_own: impl Fn(&str) -> bool) -> Option<String> {
        crate::corrected_target(uri, &self.domain, is_own)
    }

    #[deprecated(note = "use `ims_cscf::probe_siblings`")]
    pub fn watch_siblings(&self, core: Endpoint, siblings: Siblings) {
        crate::probe_siblings(self, core, siblings);
    }
}
