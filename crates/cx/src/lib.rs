//! The Cx interface over gRPC.
