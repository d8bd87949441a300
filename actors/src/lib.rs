//! A running member: six actors, and the network and disk that they use.
//!
//! | actor | what it owns | thread |
//! |---|---|---|
//! | `election` | the term, the vote and the role | consensus |
//! | `replication` | the log | consensus |
//! | `relay` | the rounds, the tree and the routes | consensus |
//! | `commit` | the commit index and read barriers | consensus |
//! | `requests` | the open requests of this member's clients | consensus |
//! | `applier` | the key-value store | its own |
//!
//! Each actor's file shows what it receives and sends. [`start()`] creates the actors, and returns the [`Node`] through
//! which the API server reaches them. `host` has what the actors have in common, `io` has the network and the disk, and
//! `shared` has the mailboxes and the state that clients read.

mod applier;
mod commit;
mod election;
mod host;
mod io;
mod node;
mod relay;
mod replication;
mod requests;
mod shared;
mod start;

pub use node::Node;
pub use node::level::LevelTooLow;
pub use node::requests::Committed;
pub use protocol::requests::RequestError;
pub use shared::feed::{Feed, Subscription};
pub use shared::health::HealthProblem;
pub use shared::process::{print_before_exit, print_with_timeout, start_arbiter};
pub use shared::room::Room;
pub use shared::state::Status;
pub use start::{Options, StartError, StoreSettings, start};
