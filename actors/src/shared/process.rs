//! The process's threads, and its end.

use std::io::{self, Write};

use actix_rt::Arbiter;

/// Ends the process. A member must not go on, or restart, with a part of its state gone.
pub fn fatal(cause: std::fmt::Arguments<'_>) -> ! {
    print_before_exit(format!("epiraft: stopping: {cause}"));
    std::process::exit(1)
}

/// Prints a line before the process ends, which the log's asynchronous writer would not get to do.
pub fn print_before_exit(line: String) {
    print_with_timeout(move || drop(writeln!(io::stderr(), "{line}")));
}

/// Waits for `print` only briefly, as it blocks for good if nothing reads the output.
pub fn print_with_timeout(print: impl FnOnce() + Send + 'static) {
    let (printing, printed) = std::sync::mpsc::channel::<()>();
    let _ = spawn("printer", move || {
        print();
        drop(printing);
    });
    let _ = printed.recv_timeout(std::time::Duration::from_secs(2));
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}

/// A thread with an event loop, which lasts as long as the process. Call it inside an actix `System`.
pub fn start_arbiter(name: String) -> io::Result<actix_rt::ArbiterHandle> {
    Arbiter::builder().name(move |_, _| name.clone()).try_build().map(|arbiter| arbiter.handle())
}
