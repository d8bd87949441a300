//! A running member: one actix actor around each consensus machine, the writer of the log, and the applier of
//! entries. [`start`] wires them to the network, and [`Node`] is how clients reach them.

mod applier;
mod host;
mod io;
mod node;
mod shared;
mod start;

use std::io::Write;

pub use node::level::LevelTooLow;
pub use node::{Ending, Node, Status};
pub use protocol::requests::RequestError;
pub use shared::feed::{Feed, Subscription};
pub use shared::health::Trouble;
pub use start::{Options, StartError, start};

/// Ends the process. A member must not go on, or restart, with a part of its state gone.
fn fatal(cause: std::fmt::Arguments<'_>) -> ! {
    last_words(format!("epiraft: stopping: {cause}"));
    std::process::exit(1)
}

/// Prints a line before the process ends, which the log's asynchronous writer would not get to do.
pub fn last_words(line: String) {
    try_printing(move || drop(writeln!(std::io::stderr(), "{line}")));
}

/// Waits for `print` only briefly, as it blocks for good if nothing reads the output.
pub fn try_printing(print: impl FnOnce() + Send + 'static) {
    let (printing, printed) = std::sync::mpsc::channel::<()>();
    let _ = spawn("printer", move || {
        print();
        drop(printing);
    });
    let _ = printed.recv_timeout(std::time::Duration::from_secs(2));
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}
