//! Finds links on which nothing is acknowledged, with one timer for all of them and none while all are idle.
//! Such a link is first reported as silent, which an acknowledgement undoes, and is closed after `link_timeout`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::{Patience, Time};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::AbortHandle;

use super::frame::Frame;
use super::{Lane, Link};
use crate::quic::congestion::{acknowledged, round_trip};

/// Silence is counted in checks and not by the clock, so a pause of our own, however long, counts only once.
const CHECKS_PER_TIMEOUT: u32 = 10;
/// While a link is silent the checks come this many times as often, so that it is used again as soon as it works.
const SILENT_SPEEDUP: u32 = 4;
/// A check that comes late counts this many times less. We were then short of CPU, so the silence may be of our own
/// making, and redialling would only add to the load.
const LATE_CHECK_DIVISOR: u32 = 8;
const TIMER_SLACK: Duration = Duration::from_millis(25);

/// A handle to the watchdog's task. A link is queued only while it is not being watched, so the number of links bounds
/// the queue.
#[derive(Clone)]
pub(crate) struct Watchdog(UnboundedSender<(Arc<Link>, Instant)>);

impl Watchdog {
    /// Spawns the task, which runs until it is aborted. The arguments are those of [`Options`](crate::Options).
    pub fn start(link_timeout: Duration, least_silence: Option<Duration>) -> (Self, AbortHandle) {
        let (sender, written) = mpsc::unbounded_channel();
        (Self(sender), tokio::spawn(run(link_timeout, least_silence, written)).abort_handle())
    }

    /// Watches a link that has just sent something, until the peer has acknowledged all that was sent.
    pub(super) fn watch(&self, link: Arc<Link>) {
        // The task is gone only when the network is closed.
        let _ = self.0.send((link, Instant::now()));
    }
}

struct Watched {
    link: Arc<Link>,
    acknowledged: Option<Instant>,
    silence: Duration,
}

/// How long a link may be silent before that is reported. All links share it: a delay on one is most often a shortage
/// of CPU, which the others will show next.
struct SilenceLimit {
    least: Duration,
    patience: Patience,
    started: Instant,
}

impl SilenceLimit {
    fn now(&self) -> Time {
        Time(self.started.elapsed())
    }
}

async fn run(
    link_timeout: Duration,
    least_silence: Option<Duration>,
    mut written: UnboundedReceiver<(Arc<Link>, Instant)>,
) {
    let mut watched: Vec<Watched> = Vec::new();
    let watch = |link: Arc<Link>, silence| Watched { acknowledged: acknowledged(&link.connection), link, silence };
    let mut limit = least_silence.map(|least| SilenceLimit {
        least,
        patience: Patience::new(least, link_timeout),
        started: Instant::now(),
    });
    loop {
        if watched.is_empty() {
            let Some((link, _)) = written.recv().await else { return };
            watched.push(watch(link, Duration::ZERO));
        }
        let speedup = if watched.iter().any(|entry| entry.link.is_silent()) { SILENT_SPEEDUP } else { 1 };
        let (interval, since) = (link_timeout / CHECKS_PER_TIMEOUT / speedup, Instant::now());
        tokio::time::sleep(interval).await;
        let late = since.elapsed() > interval + (interval / 4).max(TIMER_SLACK);
        let passed = if late { interval / LATE_CHECK_DIVISOR } else { interval };
        watched.retain_mut(|entry| entry.check(passed, limit.as_mut(), link_timeout));
        while let Ok((link, when)) = written.try_recv() {
            let acknowledged = acknowledged(&link.connection);
            if !link.update_health(acknowledged) {
                let silence = if acknowledged >= Some(when) { Duration::ZERO } else { when.elapsed().min(passed) };
                watched.push(watch(link, silence));
            }
        }
    }
}

impl Watched {
    /// Returns whether the link still needs watching.
    fn check(&mut self, passed: Duration, limit: Option<&mut SilenceLimit>, link_timeout: Duration) -> bool {
        let acknowledged = acknowledged(&self.link.connection);
        let has_answered = std::mem::replace(&mut self.acknowledged, acknowledged) != acknowledged;
        let before = self.silence;
        self.silence = if has_answered { Duration::ZERO } else { before + passed };
        let all_acknowledged = self.link.update_health(acknowledged);
        if let Some(limit) = limit.filter(|_| !before.is_zero() || !all_acknowledged) {
            let (now, travel) = (limit.now(), round_trip(&self.link.connection) * 2);
            if has_answered {
                limit.patience.on_delay(now, before.saturating_sub(travel + limit.least / 2));
            } else if !all_acknowledged && self.silence >= travel + limit.patience.limit(now) {
                self.link.report_silent();
            }
        }
        // QUIC's own probes back off, and nothing else may be sent on the link now.
        if self.link.is_silent() {
            self.link.enqueue(Lane::Control, Frame::PROBE);
        }
        if !all_acknowledged && self.silence >= link_timeout {
            self.link.close("nothing was acknowledged within link_timeout");
        }
        !all_acknowledged && self.silence < link_timeout
    }
}
