//! Versioned records and their timers, in Redis or embedded.
