//! Names that other crates still use.

use ims_identity::numbering::NumberingPlan;

impl crate::Hss {
    #[deprecated(note = "give the plan to `ims_admin::AdminApi::new`")]
    pub fn with_numbering(mut self, plan: NumberingPlan) -> Self {
        self.admin.numbering = plan;
        self
    }
}
