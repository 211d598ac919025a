//! The form of every procedure that changes a registration: from a record, an input and the time to the next action.
//!
//! A procedure does no I/O. The `Registrar` performs each action and passes the result to the next step. If another
//! replica stores the record first, the procedure starts again from what that replica stored.

use ims_cx::{MultimediaAuthAnswer, MultimediaAuthRequest, ServerAssignmentRequest};
use ims_history::Cause;
use ims_identity::{Impi, Impu};
use ims_sip::Response;

use crate::Result;
use crate::authentication::Proof;
use crate::hss::{HssState, RestorationData, Saa};
use crate::location::Sharers;
use crate::record::{StoredAnswer, UserRecord};

pub trait Procedure: Send {
    type Output: Send;

    /// Changes `record` and says what must happen next.
    fn step(&mut self, record: &mut UserRecord, input: Input) -> Step<Self::Output>;

    /// Whether a record that is in doubt is checked against the HSS first.
    fn needs_checked_record(&self) -> bool {
        true
    }
}

pub type Step<T> = Result<Action<T>>;

pub enum Action<T> {
    Mar(MultimediaAuthRequest),
    Sar(ServerAssignmentRequest),
    /// Fetch the restoration information of this identity's set.
    ReadRestorationData(Impu),
    /// Read the other private identities' registrations of a set: those that the HSS has `named`, and with `uses_index`
    /// those in the index.
    ReadSharers {
        impu: Impu,
        named: Vec<Impi>,
        uses_index: bool,
    },
    /// The record is behind the HSS. Drop the changes, restore the record from this, and start again.
    Restore(Box<RestorationData>),
    /// Start again with the record of another private identity.
    Redirect(Impi),
    /// Store the record, and then give this output.
    Store(T),
    /// Give this output, and store nothing.
    Finish(T),
}

/// The start, or the result of the last action.
pub enum Input {
    Start,
    Maa(MultimediaAuthAnswer),
    Saa(Saa),
    HssState(HssState),
    Sharers(Sharers),
}

/// What a part of the REGISTER procedure wants done next.
pub enum Next {
    /// Perform this, and give the result to the same part.
    Perform(Action<Response>),
    Challenge,
    Accept(Proof),
    Fail(Cause, &'static str),
    /// Tell the HSS that the authentication has led to no registration, and then answer.
    EndAuthentication(StoredAnswer),
    Answer(StoredAnswer),
}
