//! What the load was like for the phones.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use crate::journal::{Journal, Outcome, Phase};

#[derive(Debug, Default)]
pub struct Figures {
    /// Registrations, refreshes and deregistrations.
    pub operations: usize,
    pub failed: usize,
    /// Phones that the load left in doubt, and that tried again.
    pub retried: usize,
    /// From an operation's first REGISTER to its last answer.
    pub worst_delay: Duration,
    pub messages: usize,
    /// MESSAGEs that came to a phone in a second transaction.
    pub repeated: usize,
    pub replays: usize,
    pub steps: usize,
    /// By their answer. Many are for phones that are not registered.
    pub refused_messages: BTreeMap<String, usize>,
}

impl Figures {
    pub fn of(journal: &Journal) -> Self {
        let mut figures = Self::default();
        for operation in journal.operations.iter().filter(|operation| operation.phase == Phase::Load) {
            figures.operations += 1;
            figures.failed += usize::from(operation.outcome != Outcome::Accepted);
            figures.worst_delay = figures.worst_delay.max(operation.delay());
        }
        for message in journal.messages.iter().filter(|message| message.phase == Phase::Load) {
            figures.messages += 1;
            if message.outcome != Outcome::Accepted {
                *figures.refused_messages.entry(message.outcome.to_string()).or_default() += 1;
            }
        }
        let retries = journal.operations.iter().filter(|operation| operation.phase == Phase::Retry);
        figures.retried = retries.map(|operation| operation.phone).collect::<HashSet<_>>().len();
        figures.steps = journal.steps.len();
        let distinct: HashSet<_> = journal.deliveries.iter().map(|it| (it.id, it.place)).collect();
        figures.repeated = journal.deliveries.len() - distinct.len();
        figures.replays = journal.exchanges.iter().filter(|it| it.is_replay && it.status.is_some()).count();
        figures
    }
}
