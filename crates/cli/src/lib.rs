//! The ims command.
