//! Small models of the rules that epiraft adds to Raft. `stateright` searches every state of each model, with three
//! members. Each model has a `Rule` enum that can replace the correct rule with a faulty one, to prove that the search
//! would find the fault. `docs/internals/model.md` lists the bounds and the counterexamples.

pub mod bitmap;
mod cluster;
pub mod fence;
pub mod folders;
pub mod founding;
pub mod zones;
