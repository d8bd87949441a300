//! A running member: one actix actor around each consensus machine, the writer of the log, and the applier of
//! entries. [`start`] wires them to the network, and [`Node`] is how clients reach them.

mod applier;
mod feed;
mod links;
mod node;
mod overview;
mod roster;
mod shell;
mod snapshots;
mod start;
mod wiring;
mod writer;

pub use feed::{Feed, Subscription};
pub use node::{Ending, Node, Status};
pub use protocol::requests::RequestError;
pub use start::{Options, StartError, start};

/// Ends the process. A member must not go on, or restart, with a part of its state gone.
fn fatal(cause: std::fmt::Arguments<'_>) -> ! {
    // The log's writer is asynchronous, and would not get to print this.
    eprintln!("epiraft: stopping: {cause}");
    std::process::exit(1)
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}
