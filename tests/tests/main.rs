//! The whole core, seen from outside: `flows` in memory on a moved clock, `interop` as processes beside real tools.

mod flows;
mod interop;
