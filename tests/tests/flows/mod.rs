//! Call flows through all four roles, over an in-memory network and on a clock that the test moves.

mod aka;
mod bindings;
mod border;
mod bundled;
mod digest;
mod failure_flow;
mod outages;
mod outbound;
mod password;
mod policy;
mod reg_event;
mod registrar;
mod rig;
mod sec_agree;
mod selection;
mod sets;
mod thig;
mod third_party;
mod watching;
