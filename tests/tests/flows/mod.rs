//! Call flows through all four roles, over an in-memory network and on a clock that the test moves.

mod aka;
mod bindings;
mod border;
mod digest;
mod outages;
mod rig;
mod selection;
