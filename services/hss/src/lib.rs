//! The Home Subscriber Server.
