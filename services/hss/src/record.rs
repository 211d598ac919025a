//! The records in the subscriber store (`proto/state/hss.proto`).

use ims_provisioning::hss::SUBSCRIBER_TABLE;
use ims_provisioning::subscription::Subscription;
use ims_store::{Cover, Loaded, Record, Revision};

use self::subscriber_record::Kind;

include!(concat!(env!("OUT_DIR"), "/kube_ims.state.hss.v1.rs"));

/// The table has one tally, which changes atomically with a record. It packs two counts: subscriptions in the high 32
/// bits, and registered subscriptions in the low ones.
pub const ONE_SUBSCRIPTION: i64 = 1 << 32;

impl Record for SubscriberRecord {
    const KIND: &'static str = SUBSCRIBER_TABLE;
    const FORMAT: u32 = 2;
    const SECRET: bool = true;

    fn format(&self) -> u32 {
        match &self.kind {
            Some(Kind::Subscription(it)) if !it.name.is_empty() || !it.extension.is_empty() => 2,
            _ => 1,
        }
    }
}

impl Record for WorkItem {
    const KIND: &'static str = "push";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
    const REBUILDABLE: bool = true;
}

/// What a write needs to know about the record that it replaces.
#[derive(Debug)]
pub struct RecordVersion {
    pub revision: Revision,
    pub outbox: Outbox,
    /// It was stored before the sealing key was set, so it is worth writing even unchanged.
    pub is_exposed: bool,
}

impl RecordVersion {
    pub fn absent() -> Self {
        Self { revision: Revision::ABSENT, outbox: Outbox::default(), is_exposed: false }
    }
}

/// The next state of a record.
pub struct RecordWrite {
    pub kind: Option<Kind>,
    pub outbox: Outbox,
    pub tally: i64,
    /// Store the record even if it is empty, so that its revision changes.
    pub fence: bool,
}

impl RecordWrite {
    pub fn new(kind: Option<Kind>, outbox: Outbox) -> Self {
        Self { kind, outbox, tally: 0, fence: false }
    }
}

pub fn unpack(Loaded { record, revision, cover }: Loaded<SubscriberRecord>) -> (Option<Kind>, RecordVersion) {
    let SubscriberRecord { kind, outbox } = record.unwrap_or_default();
    (kind, RecordVersion { revision, outbox: outbox.unwrap_or_default(), is_exposed: cover == Cover::Exposed })
}

/// What a subscription adds to the tally.
pub fn weight(subscription: &Subscription) -> i64 {
    ONE_SUBSCRIPTION + i64::from(subscription.is_registered())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_or_an_extension_needs_the_second_format() {
        let format = |name: &str, extension: &str| {
            let subscription = Subscription { name: name.into(), extension: extension.into(), ..Default::default() };
            SubscriberRecord { kind: Some(Kind::Subscription(subscription)), outbox: None }.format()
        };
        assert_eq!([format("", ""), format("Ada", ""), format("", "201")], [1, 2, 2]);
    }
}
