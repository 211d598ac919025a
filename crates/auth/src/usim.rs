//! The card's side of AKA: whether a challenge is genuine and fresh (TS 33.102 §6.3.3, Annex C.2).

use crate::{AkaNonce, Auts, Ck, Ik, Ind, Keys, Res, Sqn};

/// A simulated USIM or ISIM, with the usual five bits of IND.
#[derive(Debug, Clone)]
pub struct Usim {
    keys: Keys,
    /// The highest SEQ accepted with each IND.
    seq: [u64; 1 << Ind::DEFAULT_BITS],
    highest: Sqn,
}

/// The USIM's output for an authentic, fresh challenge.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Accepted {
    pub res: Res,
    pub ck: Ck,
    pub ik: Ik,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("the MAC in AUTN is wrong: the network has another K or OPc")]
    MacFailure,
    #[error("the SQN in AUTN is out of range")]
    SyncFailure(Auts),
}

impl Usim {
    /// A card that has already seen every sequence number up to `sqn`.
    pub fn new(keys: Keys, sqn: Sqn) -> Self {
        Self { keys, seq: [sqn.seq(Ind::DEFAULT_BITS); _], highest: sqn }
    }

    /// SQN_MS: the highest sequence number accepted so far.
    pub fn sqn(&self) -> Sqn {
        self.highest
    }

    pub fn authenticate(&mut self, nonce: &AkaNonce) -> Result<Accepted, Rejection> {
        let (sqn, vector) = self.keys.verify_autn(nonce).ok_or(Rejection::MacFailure)?;
        let (seq, ind) = (sqn.seq(Ind::DEFAULT_BITS), sqn.ind(Ind::DEFAULT_BITS));
        if seq <= self.seq[ind] || seq > self.highest.seq(Ind::DEFAULT_BITS) + Sqn::DELTA {
            return Err(Rejection::SyncFailure(self.keys.auts(&nonce.rand, self.highest)));
        }
        self.seq[ind] = seq;
        self.highest = self.highest.max(sqn);
        Ok(Accepted { res: vector.xres, ck: vector.ck, ik: vector.ik })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Amf, K, Opc, Rand, Vector};

    fn keys() -> Keys {
        Keys { k: K::from([171; 16]), opc: Opc::from([205; 16]) }
    }

    fn vector(seq: u64, ind: u64) -> Vector {
        keys().vector(Sqn::new(seq << 5 | ind).unwrap(), Amf::default(), Rand([9; 16]))
    }

    #[test]
    fn a_fresh_challenge_is_accepted_once() {
        let (mut usim, vector) = (Usim::new(keys(), Sqn::ZERO), vector(1, 0));
        let nonce = vector.nonce();
        assert_eq!(usim.authenticate(&nonce), Ok(Accepted { res: vector.xres, ck: vector.ck, ik: vector.ik }));
        assert!(matches!(usim.authenticate(&nonce), Err(Rejection::SyncFailure(_))));
    }

    #[test]
    fn another_networks_challenge_fails_the_mac_and_changes_nothing() {
        let mut usim = Usim::new(Keys { k: K::from([1; 16]), ..keys() }, Sqn::ZERO);
        assert_eq!(usim.authenticate(&vector(1, 0).nonce()), Err(Rejection::MacFailure));
        assert_eq!(usim.sqn(), Sqn::ZERO);
    }

    #[test]
    fn each_ind_counts_for_itself() {
        let mut usim = Usim::new(keys(), Sqn::ZERO);
        assert!(usim.authenticate(&vector(100, 1).nonce()).is_ok());
        assert!(usim.authenticate(&vector(5, 2).nonce()).is_ok());
        assert!(usim.authenticate(&vector(6, 1).nonce()).is_err());
        assert_eq!(usim.sqn().get(), 100 << 5 | 1);
    }

    #[test]
    fn a_jump_beyond_delta_is_refused() {
        let mut usim = Usim::new(keys(), Sqn::ZERO);
        assert!(matches!(usim.authenticate(&vector(Sqn::DELTA + 1, 0).nonce()), Err(Rejection::SyncFailure(_))));
        assert!(usim.authenticate(&vector(Sqn::DELTA, 0).nonce()).is_ok());
    }

    #[test]
    fn one_resynchronisation_is_enough() {
        let ahead = Sqn::new(0xab_cdef).unwrap();
        let (mut usim, stale) = (Usim::new(keys(), ahead), vector(1, 0));
        let Err(Rejection::SyncFailure(auts)) = usim.authenticate(&stale.nonce()) else { panic!("no AUTS") };
        let sqn_ms = keys().verify_auts(&stale.rand, &Auts::decode(&auts.encode()).unwrap()).unwrap();
        assert_eq!(sqn_ms, ahead);
        let fresh = keys().vector(sqn_ms.next(Ind::default()).unwrap(), Amf::default(), Rand([8; 16]));
        assert_eq!(usim.authenticate(&fresh.nonce()).unwrap().res, fresh.xres);
    }

    #[test]
    fn a_card_does_not_print_its_keys() {
        let printed = format!("{:?}", Usim::new(keys(), Sqn::ZERO));
        assert!(printed.contains("K(redacted)") && !printed.contains("171") && !printed.contains("205"));
    }
}
