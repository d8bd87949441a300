//! A running member: one actix actor around each consensus machine, the writer of the log, and the applier of
//! entries. [`start`] wires them to the network, and [`Node`] is how clients reach them.

mod applier;
mod feed;
mod links;
mod node;
mod roster;
mod shell;
mod snapshots;
mod start;
mod timers;
mod wiring;
mod writer;

pub use feed::{Feed, Subscription};
pub use node::{Ending, Node, Status};
pub use protocol::requests::RequestError;
pub use start::{Options, StartError, start};

/// Ends the process. A member must not go on, or restart, with a part of its state gone.
fn fatal(cause: std::fmt::Arguments<'_>) -> ! {
    last_words(format!("epiraft: stopping: {cause}"));
    std::process::exit(1)
}

/// Prints a line before the process ends, which the log's asynchronous writer would not get to do.
/// It gives up if nothing reads standard error.
pub fn last_words(line: String) {
    use std::io::Write;

    let (printing, printed) = std::sync::mpsc::channel::<()>();
    let _ = spawn("last words", move || {
        let _ = writeln!(std::io::stderr(), "{line}");
        drop(printing);
    });
    let _ = printed.recv_timeout(std::time::Duration::from_secs(2));
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}
