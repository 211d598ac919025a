//! Tells a wrong sealing key from a damaged record, by reading a sample of the subscriber records.

use std::time::Duration;

use ims_provisioning::hss::Unavailable;
use ims_runtime::Context;
use ims_store::{Cover, Fault, Table};

use crate::record::SubscriberRecord;
use crate::record::subscriber_record::Kind;

const PAGE: usize = 1000;
/// The sample is one page of records. In a Redis that has other tables too, that takes several scans.
const SCANS_PER_SAMPLE: usize = 16;
const RETRY_AFTER_OUTAGE: Duration = Duration::from_millis(50);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(1);

/// What a sample of the records shows about the sealing key.
#[derive(Default)]
struct Sample {
    /// Sealed records that the key opens, and those that it does not.
    opened: usize,
    locked: usize,
    /// Subscriptions that can be read, and those of them that are in the clear despite the key.
    readable: usize,
    exposed: usize,
}

impl Sample {
    /// Records that are not sealed say nothing about the key. One locked record among readable subscribers is taken for
    /// damage.
    fn shows_wrong_key(&self) -> bool {
        self.locked > self.opened && (self.locked > 1 || self.readable == 0)
    }
}

/// Keeps the process from being ready until its key is seen to fit. The key cannot change while the process runs,
/// so nothing that others write later takes a replica out of service.
pub fn check(table: Table<SubscriberRecord>, context: &Context) -> impl Future<Output = ()> + use<> {
    let sampled = context.health.condition("a first read of the subscribers");
    let fits = context.health.condition("the sealing key that the subscribers were stored with");
    fits.set(true);
    async move {
        loop {
            // The store itself reports an outage.
            let Ok(sample) = sample(&table).await else {
                tokio::time::sleep(RETRY_AFTER_OUTAGE).await;
                continue;
            };
            let (has_changed, Sample { locked, exposed, .. }) = (fits.set(!sample.shows_wrong_key()), sample);
            sampled.set(true);
            if fits.holds() {
                if locked > 0 {
                    tracing::warn!(at_least = locked, "some subscriber records do not open with this sealing key");
                }
                if exposed > 0 {
                    tracing::warn!(at_least = exposed, "some subscribers are not sealed; import them again");
                }
                return;
            }
            if has_changed {
                let remedy = Unavailable::remedy(Fault::WrongKey);
                tracing::error!("not ready: the subscriber store is sealed with a key that this HSS lacks; {remedy}");
            }
            tokio::time::sleep(RETRY_AFTER_REFUSAL).await;
        }
    }
}

pub async fn is_wrong(table: &Table<SubscriberRecord>) -> Result<bool, Unavailable> {
    Ok(sample(table).await?.shows_wrong_key())
}

async fn sample(table: &Table<SubscriberRecord>) -> Result<Sample, Unavailable> {
    let (mut sample, mut seen, mut cursor) = (Sample::default(), 0, None);
    for _ in 0..SCANS_PER_SAMPLE {
        let page = table.survey(cursor.as_deref(), PAGE - seen).await?;
        seen += page.records.len();
        for (_, found) in page.records {
            match found {
                Ok((record, cover)) => {
                    let is_subscription = matches!(record.kind, Some(Kind::Subscription(_)));
                    sample.opened += usize::from(cover == Cover::Sealed);
                    sample.readable += usize::from(is_subscription);
                    sample.exposed += usize::from(is_subscription && cover == Cover::Exposed);
                }
                Err(Fault::NoKey | Fault::WrongKey) => sample.locked += 1,
                Err(Fault::Damaged | Fault::NewerFormat { .. }) => {}
            }
        }
        cursor = page.next;
        if cursor.is_none() || seen >= PAGE {
            break;
        }
    }
    Ok(sample)
}
