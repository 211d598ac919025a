//! Which algorithms an end allows, the list it sends, and what it picks from its peer's (TS 33.203 §7.2).

use std::cmp::Reverse;

use crate::{AlgorithmError, Mode, Offer, Preference, SaEndpoint, SecurityList, Suite, Unusable};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NoAgreement {
    #[error("ipsec-3gpp is not offered")]
    NotOffered,
    #[error("no ipsec-3gpp offer can be used; in the first, {0}")]
    Unusable(Unusable),
    #[error("no offer has mod={0}")]
    Mode(Mode),
    #[error("no offered pair of algorithms is allowed")]
    Algorithms,
}

/// The allowed pairs of algorithms, best first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Policy(Vec<Suite>);

impl Default for Policy {
    fn default() -> Self {
        Self(Suite::ALL.to_vec())
    }
}

impl Policy {
    /// A pair that is listed twice keeps its first rank.
    pub fn new(best_first: impl IntoIterator<Item = Suite>) -> Result<Self, AlgorithmError> {
        let mut allowed = Vec::new();
        for suite in best_first {
            if !allowed.contains(&suite) {
                allowed.push(suite);
            }
        }
        if allowed.is_empty() { Err(AlgorithmError::NoneAllowed) } else { Ok(Self(allowed)) }
    }

    pub fn allowed(&self) -> &[Suite] {
        &self.0
    }

    /// The phone's Security-Client: every allowed pair in each of `modes`.
    pub fn security_client(&self, endpoint: SaEndpoint, modes: &[Mode]) -> SecurityList {
        let in_mode = |&mode| self.0.iter().map(move |&suite| Offer { suite, mode, endpoint, q: None });
        modes.iter().flat_map(in_mode).collect()
    }

    /// The P-CSCF's Security-Server. The `q` values descend, so the phone chooses the same pair as the P-CSCF.
    ///
    /// It holds every allowed pair whatever the phone offered, as RFC 3329 §2.3.1 wants.
    pub fn security_server(&self, endpoint: SaEndpoint, mode: Mode) -> SecurityList {
        let falling = (1..=9).rev().map(|tenths| Preference::from_thousandths(tenths * 100));
        self.0.iter().zip(falling).map(|(&suite, q)| Offer { suite, mode, endpoint, q }).collect()
    }

    /// The P-CSCF's choice from a Security-Client. Our order decides; the phone's order and `q` do not.
    pub fn choose_as_server(&self, client: &SecurityList, mode: Mode) -> Result<Offer, NoAgreement> {
        let best = self.acceptable(client, mode).min_by_key(|(rank, _)| *rank);
        best.map(|(_, offer)| offer).ok_or_else(|| why_not(client, mode))
    }

    /// The phone's choice from a Security-Server: the highest `q` that it allows, and among equals the first.
    pub fn choose_as_client(&self, server: &SecurityList, mode: Mode) -> Result<Offer, NoAgreement> {
        let best = self.acceptable(server, mode).min_by_key(|(_, offer)| Reverse(offer.q));
        best.map(|(_, offer)| offer).ok_or_else(|| why_not(server, mode))
    }

    /// The allowed offers, each with its rank in our order.
    fn acceptable(&self, list: &SecurityList, mode: Mode) -> impl Iterator<Item = (usize, Offer)> {
        let ranked = |offer: Offer| Some((self.0.iter().position(|&suite| suite == offer.suite)?, offer));
        list.offers().filter(move |offer| offer.mode == mode).filter_map(ranked)
    }
}

fn why_not(list: &SecurityList, mode: Mode) -> NoAgreement {
    if list.offers().any(|offer| offer.mode == mode) {
        NoAgreement::Algorithms
    } else if list.offers().next().is_some() {
        NoAgreement::Mode(mode)
    } else {
        let first = list.others().map(|(_, reason)| reason).find(|reason| *reason != Unusable::OtherMechanism);
        first.map_or(NoAgreement::NotOffered, NoAgreement::Unusable)
    }
}
