//! The arithmetic of IMS AKA and SIP Digest.
