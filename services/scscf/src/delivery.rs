//! Delivers a notice from a user's outbox to each procedure that acts on it, and then removes it.

use std::sync::Arc;

use ims_cscf::async_trait;
use ims_identity::Impi;

use crate::Result;
use crate::dialog::CallRelease;
use crate::isc::ThirdPartyRegistration;
use crate::outbox::Deliver;
use crate::record::Notice;
use crate::reg_event::{Notifier, notify_pcscfs};
use crate::users::Users;

pub struct Delivery {
    pub users: Arc<Users>,
    pub release: Arc<CallRelease>,
    pub notifier: Arc<Notifier>,
    pub third_party: ThirdPartyRegistration,
}

#[async_trait]
impl Deliver for Delivery {
    async fn deliver(self: Arc<Self>, impi: Impi, notice: Notice) -> Result<()> {
        let (impi, notice) = (&impi, &notice);
        let releasing =
            async { if notice.ended.is_empty() { Ok(()) } else { self.release.release_deregistered(impi).await } };
        let (released, notified, implied, registered, unindexed) = tokio::join!(
            releasing,
            self.notifier.notify_of(impi, notice),
            notify_pcscfs(&self.notifier, impi, notice),
            self.third_party.register(impi, notice),
            self.users.index.remove(impi, &notice.unindexed),
        );
        released.and(notified).and(implied).and(registered).and(unindexed)?;
        self.users.change(impi, |record| record.remove_notice(notice.id)).await
    }
}
