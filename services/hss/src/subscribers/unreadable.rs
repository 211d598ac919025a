//! Entries that cannot be read: telling a wrong sealing key from a damaged record, and deleting what is lost.
//!
//! Such an entry is never replaced. Its SQN and the secrets that a draft leaves out would go without a word, and the
//! key may only have been mistyped.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use ims_identity::{Impi, Impu};
use ims_runtime::Context;
use ims_store::{Change, Cover, Fault};

use super::{ONE_SUBSCRIPTION, Subscribers, Unavailable, weight};
use crate::model::entry::Kind;
use crate::wire::{Discarded, Unreadable};

const PAGE: usize = 1000;
/// The key is judged by a page of entries. In a Redis that has other tables too, that takes several scans.
const SCANS_PER_SAMPLE: usize = 16;
const RETRY_AFTER_OUTAGE: Duration = Duration::from_millis(50);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// In characters. The names travel in a header.
const MAX_NAMED_ID: usize = 128;
const DELETIONS_IN_FLIGHT: usize = 256;

pub(super) fn remedy(fault: Fault) -> &'static str {
    match fault {
        Fault::NoKey | Fault::WrongKey => {
            "start the HSS with the --sealing-key that sealed it, or if that key is lost, run \
             `ims subscriber delete --unreadable` and import a backup"
        }
        Fault::Damaged => "delete the subscriber and import it again",
        Fault::NewerFormat { .. } => "run the newer version that wrote it",
    }
}

/// What some of the entries say about the sealing key.
#[derive(Default)]
struct Sample {
    /// Sealed entries that the key opens, and those that it does not.
    opened: usize,
    locked: usize,
    /// Subscriptions that can be read, and those of them that are in the clear despite the key.
    readable: usize,
    exposed: usize,
}

impl Sample {
    /// Entries in the clear say nothing of the key, and one altered entry beside sound subscribers does not blame it.
    fn blames_the_key(&self) -> bool {
        self.locked > self.opened && (self.locked > 1 || self.readable == 0)
    }
}

impl Subscribers {
    /// Keeps the process from being ready until its key is seen to fit. The key cannot change while the process runs,
    /// so nothing that others write later takes a replica out of service.
    pub fn check_key(self, context: &Context) -> impl Future<Output = ()> + use<> {
        let sampled = context.health.condition("a first read of the subscribers");
        let fits = context.health.condition("the sealing key that the subscribers were stored with");
        fits.set(true);
        async move {
            loop {
                // The store itself reports an outage.
                let Ok(sample) = self.sample().await else {
                    tokio::time::sleep(RETRY_AFTER_OUTAGE).await;
                    continue;
                };
                let (is_news, Sample { locked, exposed, .. }) = (fits.set(!sample.blames_the_key()), sample);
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
                if is_news {
                    let remedy = remedy(Fault::WrongKey);
                    tracing::error!(
                        "not ready: the subscriber store is sealed with a key that this HSS lacks; {remedy}"
                    );
                }
                tokio::time::sleep(RETRY_AFTER_REFUSAL).await;
            }
        }
    }

    /// Names the records that a listing goes on without. With a wrong key it would list nobody, so that is an error.
    pub(super) async fn skip(&self, faults: Vec<(String, Fault)>, skipped: &mut Unreadable) -> Result<(), Unavailable> {
        if let Some((id, fault)) = faults.iter().find(|(_, fault)| matches!(fault, Fault::NoKey | Fault::WrongKey))
            && self.sample().await?.blames_the_key()
        {
            return Err(Unavailable::Unreadable { id: id.clone(), fault: *fault });
        }
        for (id, fault) in faults {
            let id = id.chars().take(MAX_NAMED_ID).collect();
            let cause = Unavailable::Unreadable { id, fault }.to_string();
            tracing::warn!(cause, "a listing has left a record out");
            skipped.add(Unreadable { count: 1, causes: vec![cause] });
        }
        Ok(())
    }

    async fn sample(&self) -> Result<Sample, Unavailable> {
        let (mut sample, mut seen, mut cursor) = (Sample::default(), 0, None);
        for _ in 0..SCANS_PER_SAMPLE {
            let page = self.table.survey(cursor.as_deref(), PAGE - seen).await?;
            seen += page.records.len();
            for (_, found) in page.records {
                match found {
                    Ok((entry, cover)) => {
                        let is_subscription = matches!(entry.kind, Some(Kind::Subscription(_)));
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

    /// Deletes the unreadable entry `key` if that deletes a subscriber. Under a public identity there is only an alias,
    /// and the subscriber would be back with the right key.
    pub async fn delete_unreadable(&self, key: &str) -> Result<bool, Unavailable> {
        Ok(presumed_weight(key) > 0 && self.table.discard(key, -presumed_weight(key)).await?)
    }

    /// Deletes every entry that is damaged or does not open with this key. A dry run only counts them.
    pub async fn delete_all_unreadable(&self, dry_run: bool) -> Result<Discarded, Unavailable> {
        let (mut expected, mut cursor) = (self.table.tally().await?, None);
        let (mut kept, mut counted, mut is_whole, mut records) = (HashSet::new(), 0, true, 0);
        loop {
            let (page, mut lost) = (self.table.survey(cursor.as_deref(), PAGE).await?, Vec::new());
            for (key, found) in page.records {
                match found.map(|(entry, _)| entry.kind) {
                    // A listing may repeat an entry.
                    Ok(Some(Kind::Subscription(it))) => counted += if kept.insert(key) { weight(&it) } else { 0 },
                    Ok(Some(Kind::Alias(_)) | None) => {}
                    Err(Fault::NewerFormat { .. }) => is_whole = false,
                    Err(Fault::NoKey | Fault::WrongKey | Fault::Damaged) => lost.push(key),
                }
            }
            let deletions = stream::iter(lost).map(|key| async move {
                let weight = presumed_weight(&key);
                Ok::<_, Unavailable>((dry_run || self.table.discard(&key, -weight).await?).then_some(weight))
            });
            let deleted: Vec<_> = deletions.buffer_unordered(DELETIONS_IN_FLIGHT).try_collect().await?;
            for weight in deleted.into_iter().flatten() {
                (records, expected) = (records + 1, expected - weight);
            }
            cursor = page.next;
            if cursor.is_none() {
                break;
            }
        }
        // The weights were guesses. The count is better, unless others have moved the tally while it was made.
        if !dry_run && is_whole && counted != expected && self.table.tally().await? == expected {
            // No identity is empty, so this changes only the tally.
            self.table.put("", Change::delete().tally(counted - expected)).await?;
        }
        Ok(Discarded { records, subscribers_left: kept.len() as u64 })
    }
}

/// What an entry probably adds to the tally, going by its key alone: most private identities are a subscription's first.
fn presumed_weight(key: &str) -> i64 {
    if Impu::parse(key).is_err() && Impi::parse(key).is_ok() { ONE_SUBSCRIPTION } else { 0 }
}
