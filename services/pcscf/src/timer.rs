//! An association has one timer, for its reg-event SUBSCRIBEs and its NAT keep-alive.

use std::sync::Arc;

use ims_runtime::Shutdown;
use ims_store::{Due, StoreError, Update};

use crate::access::{AccessSide, KeepAlives};
use crate::reg_event::Subscriptions;
use crate::stored::Association;

pub struct AssociationTimer {
    pub access: Arc<AccessSide>,
    pub subscriptions: Arc<Subscriptions>,
    pub keep_alives: Arc<KeepAlives>,
}

impl AssociationTimer {
    pub async fn run(self: Arc<Self>, shutdown: Shutdown) {
        self.access.associations.table.run_timers(&shutdown, |due| self.clone().fire(due)).await;
    }

    async fn fire(self: Arc<Self>, due: Due<Association>) -> Result<(), StoreError> {
        let (clock, id) = (self.access.associations.clock, &due.id);
        let fired_at = clock.now();
        let association = due.record.live(fired_at);
        self.keep_alives.start(id, &association, fired_at);
        let responses = self.subscriptions.send_due(id, &association).await;
        let reschedule = |association: Option<Association>| {
            let Some(mut association) = association else { return Ok(Update::Keep(())) };
            self.subscriptions.apply_responses(&mut association, &responses);
            self.keep_alives.schedule(&mut association, fired_at);
            Ok(Update::Write(association.into_change(clock.now()), ()))
        };
        self.access.associations.table.update(id, reschedule).await
    }
}
