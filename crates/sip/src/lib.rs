//! SIP messages, transactions, transports and proxying.
