//! The failure detector, which decides whether a follower suspects its leader before the election timeout has run out.
//!
//! Two things raise doubt: silence from the leader, and a *hint*, which is a sign from the network that the leader's
//! process has died, such as a closed port. Neither is enough for suspicion. The follower first pings the leader, and
//! suspects it only if no reply comes. So a dead relay, a lost heartbeat or a stall of the follower itself raises no
//! suspicion.

use std::time::Duration;

use crate::{AdaptiveTimeout, MemberId, Settings, Term, Time};

/// On a network that has shown no delays, a leader is suspected after this many heartbeats of silence.
const SILENT_HEARTBEATS: u32 = 3;

/// How many times a follower pings a silent leader before it suspects it. The follower waits through the first half of
/// the timeout, and spreads the pings evenly over the second half.
const PINGS: u8 = 2;

/// A hint is a sign that the leader's process has died, such as a closed port. After a hint has proved false, hints are
/// ignored for this many election timeouts, because anyone on the network can forge the ICMP message that reports a
/// closed port.
const DISTRUST_TIMEOUTS: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// The leader is trusted for now. At `until` the follower pings it, or suspects it if no pings are left.
    Waiting {
        until: Time,
        pings_left: u8,
    },
    Suspected,
}

/// What the detector knows about the leader of one term.
#[derive(Debug)]
struct WatchedLeader {
    leader: MemberId,
    term: Term,
    /// When the leader's last message or answer to a ping arrived.
    heard: Time,
    stage: Stage,
    /// When a sign such as a closed port suggested that the leader's process had died. It is `None` if there has been
    /// no such hint, or if the leader has proved to be alive since.
    hinted: Option<Time>,
}

/// What the detector tells the follower to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Ping the leader.
    Ping,
    /// Ping the leader directly and also through other members, because only the link to the leader may be dead.
    LastPing,
    /// Suspect the leader, and start to replace it.
    Suspect,
}

/// Watches the leader on behalf of a follower.
#[derive(Debug)]
pub(super) struct Detector {
    heartbeat: Duration,
    election_timeout: Duration,
    /// How long the leader may be silent before it is suspected.
    silence_timeout: AdaptiveTimeout,
    watched: Option<WatchedLeader>,
    /// The previous leader, if this follower suspected it when a new leader took over. A late reply from the previous
    /// leader shows that the suspicion was wrong, and makes the detector more cautious.
    deposed: Option<WatchedLeader>,
    /// Until this time, the detector ignores hints that the leader has died, because an earlier hint was false.
    trusts_hints_from: Time,
}

impl Detector {
    pub fn new(&Settings { heartbeat, election_timeout, .. }: &Settings) -> Self {
        let silence_timeout = AdaptiveTimeout::new(heartbeat * SILENT_HEARTBEATS, election_timeout);
        Self {
            heartbeat,
            election_timeout,
            silence_timeout,
            watched: None,
            deposed: None,
            trusts_hints_from: Time::default(),
        }
    }

    fn limit(&self, now: Time) -> Duration {
        self.silence_timeout.limit(now)
    }

    pub fn suspects(&self) -> bool {
        self.watched.as_ref().is_some_and(|watched| watched.stage == Stage::Suspected)
    }

    /// Takes the leader for alive, and starts to time its silence from `now`.
    fn trust(&mut self, now: Time, leader: MemberId, term: Term) {
        let stage = Stage::Waiting { until: now + self.limit(now) / 2, pings_left: PINGS };
        self.watched = Some(WatchedLeader { leader, term, heard: now, stage, hinted: None });
    }

    fn distrust_hints(&mut self, now: Time) {
        self.trusts_hints_from = now + self.election_timeout * DISTRUST_TIMEOUTS;
    }

    /// Call this when the leader is heard again after `silence`. The time beyond one heartbeat counts as a network
    /// delay, and can lengthen the timeout.
    fn note_silence(&mut self, now: Time, silence: Duration) {
        if silence < self.election_timeout {
            self.silence_timeout.on_delay(now, silence.saturating_sub(self.heartbeat));
        }
    }

    /// Notes that entries or a heartbeat have come from the leader. `gap` is the longest time between two of the
    /// leader's messages since the previous call.
    pub fn on_heard(&mut self, now: Time, leader: MemberId, term: Term, gap: Duration) {
        match self.watched.as_ref().filter(|watched| watched.term == term) {
            // A message that arrives just after a hint of the leader's death does not disprove the hint: a dead
            // leader's last rounds may still be on their way through relays.
            Some(watched) if watched.hinted.is_some_and(|hinted| now - hinted < self.heartbeat) => return,
            Some(watched) => self.note_silence(now, gap.min(now - watched.heard)),
            None => self.deposed = self.watched.take().filter(|watched| watched.stage == Stage::Suspected),
        }
        self.trust(now, leader, term);
    }

    /// Notes a reply to a ping. `term` is the term that the ping named, and `leads` says whether the sender of the
    /// reply still leads that term. If the watched leader replies that it does not lead, it is suspected at once.
    pub fn on_pong(&mut self, now: Time, from: MemberId, term: Term, leads: bool) -> Option<Action> {
        let answers = |watched: &WatchedLeader| (watched.leader, watched.term) == (from, term);
        match self.deposed.take_if(|deposed| answers(deposed)) {
            Some(WatchedLeader { hinted: None, heard, .. }) => self.note_silence(now, now - heard),
            Some(_) if leads => self.distrust_hints(now),
            _ => {}
        }
        let watched = self.watched.as_ref().filter(|watched| answers(watched))?;
        let (silence, hinted) = (now - watched.heard, watched.hinted.is_some());
        if !leads && !self.suspects() {
            self.watched.as_mut()?.stage = Stage::Suspected;
            return Some(Action::Suspect);
        }
        if leads || !hinted {
            self.note_silence(now, silence);
        }
        if leads {
            if hinted {
                self.distrust_hints(now);
            }
            self.trust(now, from, term);
        }
        None
    }

    /// Notes a hint, which is a sign that a peer's process has died. Returns true if the follower must ping the leader.
    /// It must if the peer is the leader, no earlier hint is pending, and hints are not being ignored. The leader is
    /// then suspected unless it replies within a tenth of a heartbeat plus one and a half round trips.
    pub fn on_hint(&mut self, now: Time, peer: MemberId, round_trip: Duration) -> bool {
        let is_first_hint = |watched: &&mut WatchedLeader| watched.leader == peer && watched.hinted.is_none();
        let Some(watched) = self.watched.as_mut().filter(is_first_hint).filter(|_| now >= self.trusts_hints_from)
        else {
            return false;
        };
        watched.hinted = Some(now);
        if watched.stage != Stage::Suspected {
            watched.stage = Stage::Waiting { until: now + self.heartbeat / 10 + round_trip * 3 / 2, pings_left: 0 };
        }
        true
    }

    /// When [`Self::tick`] must next be called.
    pub fn due(&self) -> Option<Time> {
        match self.watched.as_ref()?.stage {
            Stage::Waiting { until, .. } => Some(until),
            Stage::Suspected => None,
        }
    }

    pub fn tick(&mut self, now: Time) -> Option<Action> {
        let next = now + self.limit(now) / (2 * u32::from(PINGS));
        let watched = self.watched.as_mut()?;
        let Stage::Waiting { until, pings_left } = watched.stage else { return None };
        if now < until {
            return None;
        }
        // If this timer fired half a heartbeat late or more, the follower itself has stalled, and may not have read the
        // leader's reply yet. It then pings again before it suspects the leader.
        if pings_left == 0 && now - until < self.heartbeat / 2 {
            watched.stage = Stage::Suspected;
            return Some(Action::Suspect);
        }
        watched.stage = Stage::Waiting { until: next, pings_left: pings_left.saturating_sub(1) };
        Some(if pings_left > 1 { Action::Ping } else { Action::LastPing })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Mode, Profile};

    const LEADER: MemberId = MemberId(1);
    const TERM: Term = Term(1);
    const NO_ROUND_TRIP: Duration = Duration::ZERO;

    fn at(millis: u64) -> Time {
        Time(Duration::from_millis(millis))
    }

    fn following() -> Detector {
        let mut detector = Detector::new(&Settings::new(Mode::Tree, Profile::Lan));
        detector.on_heard(at(0), LEADER, TERM, Duration::ZERO);
        detector
    }

    /// Advances the time until the leader is suspected, and returns that time.
    fn run_until_suspected(detector: &mut Detector) -> Time {
        loop {
            let due = detector.due().unwrap();
            if detector.tick(due) == Some(Action::Suspect) {
                return due;
            }
        }
    }

    #[test]
    fn a_silent_leader_is_pinged_twice_and_then_suspected() {
        let mut detector = following();
        let actions = [149, 150, 225, 299, 300].map(|time| detector.tick(at(time)));
        assert_eq!(actions, [None, Some(Action::Ping), Some(Action::LastPing), None, Some(Action::Suspect)]);
    }

    #[test]
    fn a_stalled_follower_pings_again_before_it_suspects_the_leader() {
        let mut detector = following();
        let actions = [150, 225, 800].map(|time| detector.tick(at(time)));
        assert_eq!(actions, [Action::Ping, Action::LastPing, Action::LastPing].map(Some));
        assert_eq!(run_until_suspected(&mut detector), at(875));
    }

    #[test]
    fn a_late_answer_lengthens_the_timeout_even_if_the_leader_was_deposed_meanwhile() {
        for leads in [true, false] {
            let mut detector = following();
            run_until_suspected(&mut detector);
            if !leads {
                detector.on_heard(at(310), MemberId(2), TERM.next(), Duration::ZERO);
            }
            detector.on_pong(at(320), LEADER, TERM, leads);
            assert_eq!(detector.limit(at(320)), Duration::from_millis(960));
        }
    }

    #[test]
    fn only_an_answer_to_a_ping_cancels_a_hint_and_later_hints_are_then_ignored() {
        let mut detector = following();
        assert!(!detector.on_hint(at(5), MemberId(2), NO_ROUND_TRIP) && detector.on_hint(at(5), LEADER, NO_ROUND_TRIP));
        detector.on_heard(at(6), LEADER, TERM, Duration::ZERO);
        assert_eq!(run_until_suspected(&mut detector), at(15));
        detector.on_pong(at(16), LEADER, TERM, true);
        assert!(!detector.suspects() && !detector.on_hint(at(17), LEADER, NO_ROUND_TRIP));
    }

    #[test]
    fn hints_are_distrusted_after_one_has_deposed_a_leader_that_was_alive() {
        let mut detector = following();
        detector.on_hint(at(5), LEADER, NO_ROUND_TRIP);
        run_until_suspected(&mut detector);
        detector.on_heard(at(20), MemberId(2), TERM.next(), Duration::ZERO);
        detector.on_pong(at(30), LEADER, TERM, true);
        assert!(!detector.on_hint(at(40), MemberId(2), NO_ROUND_TRIP));
    }
}
