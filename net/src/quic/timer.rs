//! Runs quinn on tokio, with a timer that does not wake the thread for a deadline that has been postponed.
//!
//! Every packet sets a loss timer, which its acknowledgement cancels. Tokio's `Sleep::reset` leaves the old deadline in
//! the timer wheel, so with quinn's own timer each message would wake the thread one extra time.

use std::io;
use std::net::UdpSocket;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime};
use tokio::time::{Sleep, sleep_until};

/// quinn's tokio runtime, with [`Timer`] in place of quinn's own timer.
#[derive(Debug)]
pub(crate) struct QuietRuntime;

/// A timer that replaces its `Sleep` when it is reset, which removes the old deadline from tokio's timer wheel.
#[derive(Debug)]
struct Timer(Pin<Box<Sleep>>);

impl AsyncTimer for Timer {
    fn reset(mut self: Pin<&mut Self>, deadline: Instant) {
        self.0.set(sleep_until(deadline.into()));
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        Future::poll(self.0.as_mut(), context)
    }
}

impl Runtime for QuietRuntime {
    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        Box::pin(Timer(Box::pin(sleep_until(deadline.into()))))
    }

    fn spawn(&self, future: Pin<Box<dyn Future<Output = ()> + Send>>) {
        TokioRuntime.spawn(future);
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_deadline_that_is_put_off_does_not_wake_the_thread() {
        static WAKES: AtomicUsize = AtomicUsize::new(0);
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().on_thread_unpark(|| _ = WAKES.fetch_add(1, Ordering::Relaxed));
        builder.build().unwrap().block_on(async {
            let after = |millis| Instant::now() + Duration::from_millis(millis);
            let mut timers: Vec<_> = (1..=20).map(|step| QuietRuntime.new_timer(after(step * 5))).collect();
            for timer in &mut timers {
                let _ = timer.as_mut().poll(&mut Context::from_waker(std::task::Waker::noop()));
                timer.as_mut().reset(after(60_000));
            }
            timers[0].as_mut().reset(after(120));
            std::future::poll_fn(|context| timers[0].as_mut().poll(context)).await;
        });
        assert!(WAKES.load(Ordering::Relaxed) < 6, "{WAKES:?} wakes");
    }
}
