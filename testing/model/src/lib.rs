//! Small models of the rules that epiraft adds to Raft, for `stateright` to search exhaustively at three members.
//! Each has a switch that puts a faulty rule in place of the sound one.

pub mod bitmap;
mod cluster;
pub mod fence;
pub mod folders;
pub mod founding;
pub mod zones;
