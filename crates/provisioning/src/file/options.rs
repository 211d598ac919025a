//! What the reader of a subscriber file is told by its caller.

use encoding_rs::Encoding;
use ims_auth::Op;
use ims_identity::Domain;
use ims_identity::numbering::NumberingPlan;

/// The options of an import that affect how the file is read.
#[derive(Default)]
pub struct Options {
    /// For the subscribers that have K, and neither OP nor OPc.
    pub op: Option<Op>,
    /// The command has no `--op`, so a problem must not suggest it.
    pub lacks_op_flag: bool,
    /// The code page of text that is not Unicode.
    pub encoding: Option<&'static Encoding>,
    /// Each subscriber replaces the stored one, as those of a backup do.
    pub replace: bool,
}

/// The network that subscribers are read for.
pub struct HomeNetwork {
    /// It completes short identities, and is the realm of Digest passwords.
    pub domain: Domain,
    pub numbering: NumberingPlan,
}
