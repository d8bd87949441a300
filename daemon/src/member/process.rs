//! What concerns the process as a whole: panics, and the requests to stop.

use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

/// A member that has lost an actor or a thread holds only half of its state, and must not go on answering.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // The report blocks if nothing reads standard error.
        let _ = thread::Builder::new().spawn(|| {
            thread::sleep(Duration::from_secs(2));
            std::process::abort()
        });
        report(panic);
        std::process::abort()
    }));
}

/// Catches SIGTERM and SIGINT from the moment that it is made.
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

/// A parent that holds our standard input open closes it however it dies, SIGKILL included.
pub async fn standard_input_closed() {
    let (closed, waiting) = oneshot::channel::<()>();
    // Tokio's own reader would hold up the runtime's shutdown while the pipe is open.
    thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        drop(closed);
    });
    let _ = waiting.await;
}
