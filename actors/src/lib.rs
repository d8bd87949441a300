//! A running member. Each file beside this one is an actor, but for [`start`], which wires them up, and
//! `change_log`, which is a part of the applier.
//!
//! | actor | thread |
//! |---|---|
//! | `election`, `replication`, `relay`, `commit` | consensus, with the links to the peers |
//! | `requests` | consensus |
//! | `applier` | its own |
//!
//! Imports run one way: `start`, then the actors and `node` (the handle that clients use), `host` (what makes an actor of
//! a machine), `io` (the network and the disk), and `shared`.

mod applier;
mod change_log;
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

pub use node::level::LevelTooLow;
pub use node::{Committed, Node};
pub use protocol::requests::RequestError;
pub use shared::feed::{Feed, Subscription};
pub use shared::health::Trouble;
pub use shared::process::{last_words, start_arbiter, try_printing};
pub use shared::state::{Ending, Status};
pub use start::{Options, StartError, start};
