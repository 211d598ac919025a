//! Private and public user identities.
