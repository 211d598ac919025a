//! How many operations a fault may rightly make fail, and which failed without that right.

use std::collections::HashMap;
use std::time::Duration;

use crate::journal::{Allowance, Journal, Operation, Outcome, Phase, PhoneId};

#[derive(Debug, Default)]
pub struct Caps {
    /// The operations of the load that an allowance covers.
    pub may_fail: usize,
    /// The phone of each operation that failed and is not one of those.
    pub beyond: Vec<PhoneId>,
}

impl Caps {
    pub fn of(journal: &Journal) -> Self {
        let (mut caps, mut last_began) = (Self::default(), HashMap::new());
        for operation in &journal.operations {
            let previous = last_began.insert(operation.phone, operation.began);
            if operation.phase != Phase::Load {
                continue;
            }
            if journal.allowances.iter().any(|allowance| covers(allowance, operation, previous)) {
                caps.may_fail += 1;
            } else if operation.outcome != Outcome::Accepted {
                caps.beyond.push(operation.phone);
            }
        }
        caps
    }
}

/// `previous` is when the phone's operation before this one began.
fn covers(allowance: &Allowance, operation: &Operation, previous: Option<Duration>) -> bool {
    match allowance {
        Allowance::InHand(time) => operation.began < time.end && operation.ended >= time.start,
        Allowance::Answered(time) => time.contains(&operation.ended),
        Allowance::OneEach(moment) => operation.ended >= *moment && previous.is_none_or(|began| began < *moment),
    }
}
