//! The shape of everything that changes a registration: a step from a record, an input and the time to the next action.
//!
//! A procedure does no I/O. [`Scscf::drive`](crate::Scscf::drive) does what each action asks, and gives the result to
//! the next step. If another replica stores the record first, it starts a new procedure on what that one stored.

use ims_cscf::Cscf;
use ims_cx::{MultimediaAuthAnswer, MultimediaAuthRequest, ServerAssignmentRequest};
use ims_identity::{Impi, Impu};

use crate::draft::Draft;
use crate::hss::{Backup, Held, Saa};
use crate::record::Registration;
use crate::refusal::Refusal;
use crate::{Name, Settings};

pub trait Procedure: Send {
    type Output: Send;

    /// Changes `draft`, which has the record and the time, and says what must happen next.
    fn step(&mut self, draft: &mut Draft, input: Input) -> Step<Self::Output>;

    /// Whether a record that is in doubt is checked against the HSS first.
    fn needs_checked_record(&self) -> bool {
        true
    }
}

pub type Step<T> = Result<Action<T>, Refusal>;

pub enum Action<T> {
    Mar(MultimediaAuthRequest),
    Sar(ServerAssignmentRequest),
    /// Fetch the restoration information of this identity's set.
    ReadBackup(Impu),
    /// Read the other private identities' registrations of a set. The HSS has `named` some. With `uses_index`, there
    /// may be more.
    ReadSharers {
        impu: Impu,
        named: Vec<Impi>,
        uses_index: bool,
    },
    /// The record is behind the HSS. Drop the changes, store the record as this has it, and start again.
    Restore(Box<Backup>),
    /// Start again with the record of another private identity.
    Redirect(Impi),
    /// Store the record, and then give this output.
    Store(T),
    /// Give this output, and store nothing.
    Finish(T),
}

/// The start, or what came of the last action.
pub enum Input {
    Start,
    Maa(MultimediaAuthAnswer),
    Saa(Saa),
    Backup(Held),
    Sharers(Sharers),
}

pub struct Sharers {
    pub registrations: Vec<(Impi, Registration)>,
    /// Whether any other record has the set, if only for its subscriptions.
    pub is_shared: bool,
}

/// What a procedure decides by, besides the record. Its randomness is the context's, which a test can seed.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub cscf: &'a Cscf,
    pub settings: &'a Settings,
    /// Of this replica's pool.
    pub name: &'a Name,
}
