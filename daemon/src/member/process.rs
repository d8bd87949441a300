//! Handles events that concern the whole process: panics, stop signals, and the end of standard input.

use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

/// Makes a panic on any thread abort the process. A member that has lost an actor or a thread has an incomplete state,
/// and must not keep answering.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // Printing the panic blocks if nothing reads standard error, so another thread aborts after two seconds anyway.
        let _ = thread::Builder::new().spawn(|| {
            thread::sleep(Duration::from_secs(2));
            std::process::abort()
        });
        report(panic);
        std::process::abort()
    }));
}

/// Handlers for SIGTERM and SIGINT. A signal is remembered from [`Self::catch`] on, even before it is awaited.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn catch() -> anyhow::Result<Self> {
        let catch = |kind| signal(kind).context("cannot catch signals");
        Ok(Self([catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?]))
    }

    pub async fn received(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Resolves when standard input reaches end of file. The kernel closes the parent's end of the pipe whenever the parent
/// exits, even by SIGKILL, so this detects the parent's death.
pub async fn standard_input_closed() {
    let (closed, waiting) = oneshot::channel::<()>();
    // A plain thread does the reading, because `tokio::io::stdin` would block the runtime's shutdown while the pipe is
    // open.
    thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        drop(closed);
    });
    let _ = waiting.await;
}
