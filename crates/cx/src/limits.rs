//! The limits and names that the client and the server must agree on.

use std::time::Duration;

/// The metadata entry in which a health check says why the HSS is not serving.
pub const CAUSE: &str = "cause-bin";
/// The largest message in either direction.
pub const MAX_MESSAGE_SIZE: usize = 1 << 20;
/// The longest S-CSCF name, in bytes.
pub const MAX_SERVER_NAME: usize = 255;
/// The most RTRs and PPRs that may be open on one stream.
pub const MAX_PUSHES: usize = 64;
/// How long an S-CSCF has to answer one.
pub const PUSH_DEADLINE: Duration = Duration::from_secs(5);
