//! A simulated IMS phone.
