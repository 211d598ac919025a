//! Names of earlier releases.

use std::sync::Weak;

#[deprecated(note = "use `AdmissionCheck`")]
pub use crate::AdmissionCheck as Screen;

#[deprecated(note = "use `ReceiveBatching`")]
pub type Gathering = crate::ReceiveBatching;
#[deprecated(note = "use `AdmissionPermit`")]
pub type Pass = crate::AdmissionPermit;

impl crate::ReceiveBatching {
    #[deprecated(note = "use `pause`")]
    pub async fn rest(&mut self, taken: u32) {
        self.pause(taken).await;
    }
}

impl crate::Endpoint {
    #[deprecated(note = "use `set_admission_check`")]
    pub fn screen_with(&self, check: Weak<dyn crate::AdmissionCheck>) {
        self.set_admission_check(check);
    }
}

impl crate::ServerTransaction {
    #[deprecated(note = "use `take_permit`")]
    pub fn take_pass(&mut self) -> Option<crate::AdmissionPermit> {
        self.take_permit()
    }
}
