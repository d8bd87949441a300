//! Finds the links on which the peer has stopped acknowledging packets.
//!
//! Such a link is first reported as silent, and recovers with the next acknowledgement. It is closed once the silence
//! has lasted for `link_timeout`. One timer serves all links, and no timer runs while all links are idle.

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::{AdaptiveTimeout, Time};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::AbortHandle;

use super::frame::Frame;
use super::{Lane, Link};
use crate::quic::congestion::{acknowledged, round_trip};

/// How many times the watchdog checks the links in one `link_timeout`. A link's silence is the sum of the intervals of
/// these checks, and not elapsed time. So a pause of this process, however long, counts as at most one interval.
const CHECKS_PER_TIMEOUT: u32 = 10;
/// While any link is silent, checks are this many times as frequent, so that the link is used again soon after it
/// recovers.
const SILENT_SPEEDUP: u32 = 4;
/// When a check runs late, the links' silence grows only by the check's interval divided by this number. A late check
/// means that this process was short of CPU. The silence may then be this member's own fault, and redialling would only
/// add to the load.
const LATE_CHECK_DIVISOR: u32 = 8;
/// A check counts as late if it is delayed by more than this, and by more than a quarter of its interval.
const TIMER_SLACK: Duration = Duration::from_millis(25);

/// A handle to the watchdog's task. The channel needs no bound, because a link is sent on it only while that link is
/// not being watched, so it holds at most one message for each link.
#[derive(Clone)]
pub(crate) struct Watchdog(UnboundedSender<(Arc<Link>, Instant)>);

impl Watchdog {
    /// Spawns the task, which runs until it is aborted. The arguments are those of [`Options`](crate::Options).
    pub fn start(link_timeout: Duration, min_silence: Option<Duration>) -> (Self, AbortHandle) {
        let (sender, written) = mpsc::unbounded_channel();
        (Self(sender), tokio::spawn(run(link_timeout, min_silence, written)).abort_handle())
    }

    /// Watches a link that has just sent something, until the peer has acknowledged all that was sent.
    pub(super) fn watch(&self, link: Arc<Link>) {
        // Sending fails only after the network has been closed.
        let _ = self.0.send((link, Instant::now()));
    }
}

/// A link on which packets are waiting to be acknowledged.
struct Watched {
    link: Arc<Link>,
    /// When the newest packet that the peer has acknowledged was sent, as of the last check.
    acknowledged: Option<Instant>,
    /// How long the link has gone without a new acknowledgement.
    silence: Duration,
}

/// How long a link may go unacknowledged before it is reported as silent. The limit grows when acknowledgements come
/// late. All links share it, because a delay on one link most often means a shortage of CPU, which will delay the other
/// links next.
struct SilenceLimit {
    /// The limit when no acknowledgement has been late.
    minimum: Duration,
    timeout: AdaptiveTimeout,
    started: Instant,
}

impl SilenceLimit {
    fn now(&self) -> Time {
        Time(self.started.elapsed())
    }
}

/// The watchdog's task. Whenever a link sends something and is not being watched yet, `written` receives that link and
/// the time of the write.
async fn run(
    link_timeout: Duration,
    min_silence: Option<Duration>,
    mut written: UnboundedReceiver<(Arc<Link>, Instant)>,
) {
    let mut watched: Vec<Watched> = Vec::new();
    let watch = |link: Arc<Link>, silence| Watched { acknowledged: acknowledged(&link.connection), link, silence };
    let mut limit = min_silence.map(|minimum| SilenceLimit {
        minimum,
        timeout: AdaptiveTimeout::new(minimum, link_timeout),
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
    /// Adds `passed` to the link's silence unless the peer has acknowledged something, and reports or closes the link
    /// if the silence is too long. Returns whether the link still needs watching.
    fn check(&mut self, passed: Duration, limit: Option<&mut SilenceLimit>, link_timeout: Duration) -> bool {
        let acknowledged = acknowledged(&self.link.connection);
        let has_answered = std::mem::replace(&mut self.acknowledged, acknowledged) != acknowledged;
        let before = self.silence;
        self.silence = if has_answered { Duration::ZERO } else { before + passed };
        let all_acknowledged = self.link.update_health(acknowledged);
        if let Some(limit) = limit.filter(|_| !before.is_zero() || !all_acknowledged) {
            let (now, travel) = (limit.now(), round_trip(&self.link.connection) * 2);
            if has_answered {
                limit.timeout.on_delay(now, before.saturating_sub(travel + limit.minimum / 2));
            } else if !all_acknowledged && self.silence >= travel + limit.timeout.limit(now) {
                self.link.report_silent();
            }
        }
        // Probe a silent link at every check. QUIC's own probes back off, and the member may be sending nothing else on
        // this link, so its recovery would otherwise be noticed late.
        if self.link.is_silent() {
            self.link.enqueue(Lane::Control, Frame::PROBE);
        }
        if !all_acknowledged && self.silence >= link_timeout {
            self.link.close("nothing was acknowledged within link_timeout");
        }
        !all_acknowledged && self.silence < link_timeout
    }
}
