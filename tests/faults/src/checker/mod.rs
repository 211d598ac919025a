//! Judging a journal. Nothing here does I/O, or knows more of the core than the phones were told.

mod caps;
mod figures;
mod report;
mod standing;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};

pub use self::caps::Caps;
pub use self::figures::Figures;
pub use self::report::Report;
pub use self::standing::Standing;
use self::standing::may_be_bound;
use crate::journal::{Delivery, Journal, Message, Operation, Outcome, Phase, PhoneId, PlaceId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breach {
    /// Its registration was acknowledged, and no MESSAGE of the check reached it.
    Lost,
    /// Its registration was acknowledged, and no MESSAGE of its own got through in the check.
    Mute,
    /// A MESSAGE came to a place after the phone had been told that it had left.
    Revived,
    /// It is deregistered, and the core never said so to a sender.
    NotShownGone,
    /// A 200 listed a contact that had been removed or replaced.
    StaleContact,
    /// A MESSAGE came to another phone than it was for.
    Misdelivered,
    /// Two challenges had one SQN.
    SqnReused,
    /// Two transactions were accepted with one nonce and nonce count.
    ProofReused,
    /// A right REGISTER was refused as if it were wrong.
    WronglyRefused,
    /// After the check, it could not register.
    NoService,
    /// A call, a request inside one, a MESSAGE or a NOTIFY failed that had to get through in spite of the fault.
    Interrupted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Violation {
    pub breach: Breach,
    pub phone: PhoneId,
}

#[derive(Debug, Default)]
pub struct Verdict {
    /// Phones by their standing when the check began.
    pub registered: usize,
    pub deregistered: usize,
    pub in_doubt: usize,
    /// Phones that passed the check, though not at the first MESSAGE.
    pub tried_again: Vec<PhoneId>,
    pub violations: Vec<Violation>,
}

impl Verdict {
    pub fn count(&self, breach: Breach) -> usize {
        self.violations.iter().filter(|violation| violation.breach == breach).count()
    }

    fn note(&mut self, breach: Breach, phone: PhoneId) {
        self.violations.push(Violation { breach, phone });
    }
}

type Histories<'a> = BTreeMap<PhoneId, Vec<&'a Operation>>;

pub fn check(journal: &Journal) -> Verdict {
    let (mut verdict, mut histories) = (Verdict::default(), Histories::new());
    for operation in &journal.operations {
        histories.entry(operation.phone).or_default().push(operation);
    }
    check_standings(journal, &histories, &mut verdict);
    check_deliveries(journal, &histories, &mut verdict);
    check_answers(&histories, &mut verdict);
    check_authentication(journal, &mut verdict);
    for step in journal.steps.iter().filter(|step| step.outcome != Outcome::Accepted) {
        verdict.note(Breach::Interrupted, step.phone);
    }
    verdict.violations.sort();
    verdict.violations.dedup();
    verdict
}

/// Whether the core has told a sender that nobody is there. A 5xx or silence shows nothing.
pub fn says_absent(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Refused { status: 404 | 480, .. })
}

fn check_standings(journal: &Journal, histories: &Histories<'_>, verdict: &mut Verdict) {
    let probes: Vec<_> = journal.messages.iter().filter(|message| message.phase == Phase::Check).collect();
    let arrived: HashSet<(u64, PhoneId, PlaceId)> =
        journal.deliveries.iter().map(|it| (it.id, it.phone, it.place)).collect();
    let accepted = |message: &Message| message.outcome == Outcome::Accepted;
    for (&phone, history) in histories {
        let earlier = || history.iter().copied().filter(|operation| operation.phase != Phase::Check);
        if earlier().next().is_none() {
            continue;
        }
        let mut to = probes.iter().filter(|probe| probe.to == phone);
        let mut from = probes.iter().filter(|probe| probe.from == phone);
        let proofs = match Standing::of(earlier()) {
            Standing::At(place) => {
                verdict.registered += 1;
                let reached = to.position(|it| accepted(it) && arrived.contains(&(it.id, phone, place)));
                vec![(reached, Breach::Lost), (from.position(|it| accepted(it)), Breach::Mute)]
            }
            Standing::Unregistered => {
                verdict.deregistered += 1;
                vec![(to.position(|it| says_absent(&it.outcome)), Breach::NotShownGone)]
            }
            Standing::InDoubt(_) => {
                verdict.in_doubt += 1;
                continue;
            }
        };
        if proofs.iter().any(|(attempt, _)| attempt.is_some_and(|attempt| attempt > 0)) {
            verdict.tried_again.push(phone);
        }
        for (_, breach) in proofs.into_iter().filter(|(attempt, _)| attempt.is_none()) {
            verdict.note(breach, phone);
        }
    }
}

/// Those during the load too.
fn check_deliveries(journal: &Journal, histories: &Histories<'_>, verdict: &mut Verdict) {
    let messages: HashMap<_, _> = journal.messages.iter().map(|message| (message.id, message)).collect();
    for &Delivery { id, phone, place, noticed } in &journal.deliveries {
        let history = histories.get(&phone).map_or(&[][..], Vec::as_slice);
        match messages.get(&id).filter(|message| message.to == phone) {
            None => verdict.note(Breach::Misdelivered, phone),
            Some(message) if may_be_bound(history, place, message.began, noticed) => {}
            Some(_) => verdict.note(Breach::Revived, phone),
        }
    }
}

fn check_answers(histories: &Histories<'_>, verdict: &mut Verdict) {
    for (&phone, history) in histories {
        // A phone never means to have two contacts.
        if history.iter().any(|operation| !operation.other_contacts.is_empty()) {
            verdict.note(Breach::StaleContact, phone);
        }
        if history.iter().any(|operation| operation.outcome.blames_the_phone()) {
            verdict.note(Breach::WronglyRefused, phone);
        }
        if history.last().is_some_and(|last| last.phase != Phase::Check || last.outcome != Outcome::Accepted) {
            verdict.note(Breach::NoService, phone);
        }
    }
}

/// A card refuses an SQN that it has seen, which would hide the fault, so issuing one twice is what counts.
fn check_authentication(journal: &Journal, verdict: &mut Verdict) {
    let (mut sqns, mut proofs) = (HashSet::new(), HashSet::new());
    for exchange in &journal.exchanges {
        if exchange.sqn.is_some_and(|sqn| !sqns.insert((exchange.phone, sqn.get()))) {
            verdict.note(Breach::SqnReused, exchange.phone);
        }
        let accepted = exchange.proof.as_ref().filter(|_| matches!(exchange.status, Some(200..=299)));
        if accepted.is_some_and(|proof| !proofs.insert((exchange.phone, proof))) {
            verdict.note(Breach::ProofReused, exchange.phone);
        }
    }
}
