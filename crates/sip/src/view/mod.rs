//! Typed views that borrow from a header value. A view exists only for text that passed its grammar.

mod auth;
mod cseq;
pub(crate) mod host;
mod name_addr;
mod params;
pub(crate) mod text;
mod uri;
mod via;

pub use auth::AuthParams;
pub use cseq::CSeq;
pub use host::HostPort;
pub use name_addr::{Contact, NameAddr};
pub use params::{Param, Params};
pub use text::{list_elements, quote, unquote};
pub use uri::{Scheme, Uri};
pub use via::Via;

/// What is wrong with a value. The words are ours and never the sender's, so they are safe in logs and answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SyntaxError(pub(crate) &'static str);
