//! Helpers that start threads and exit the process.

use std::io::{self, Write};

use actix_rt::Arbiter;

/// Prints the cause, and exits with code 1. When an actor or a thread fails, part of the member's state is lost, so the
/// member must neither go on nor restart that part alone.
pub fn fatal(cause: std::fmt::Arguments<'_>) -> ! {
    print_before_exit(format!("epiraft: stopping: {cause}"));
    std::process::exit(1)
}

/// Prints a line to stderr directly. The log is written asynchronously, and would lose a line that comes just before
/// the exit.
pub fn print_before_exit(line: String) {
    print_with_timeout(move || drop(writeln!(io::stderr(), "{line}")));
}

/// Runs `print` on another thread, and waits for it for at most two seconds. Printing blocks forever if nothing reads
/// the output.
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

/// Starts a thread with an event loop, which lasts as long as the process. Call this function inside an actix `System`.
pub fn start_arbiter(name: String) -> io::Result<actix_rt::ArbiterHandle> {
    Arbiter::builder().name(move |_, _| name.clone()).try_build().map(|arbiter| arbiter.handle())
}
