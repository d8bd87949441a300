//! Automatic compaction. The leader proposes each compaction through the log, so all members discard the same history.
//!
//! A client that compacts for itself, as Kubernetes does, expects the history to last until its next compaction. The
//! server cannot tell such a client from one that never compacts, so it always keeps recent history, as far as the
//! quota and the memory allow.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use actors::Node;
use kv::{AlarmKind, Command, Revision, Store};
use protocol::Level;

/// How often the leader checks whether a compaction is due.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How many times the store's revision is sampled within [`Retention::age`].
const SAMPLES: u32 = 30;
/// The bytes of the quota that must stay free when history is kept only because it is recent. They are for the writes
/// that arrive between two checks. The margin never exceeds half of the space that the live data leaves: with 600 MiB
/// left, it is 300 MiB.
const QUOTA_MARGIN: u64 = 512 << 20;

/// Fewer bytes of unreadable versions than this are left for the next compaction to free.
const WORTH_FREEING: u64 = 64 << 10;

/// How much history to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    /// The number of revisions to keep. `None` turns automatic compaction off.
    pub revisions: Option<u64>,
    /// The most bytes that replaced and deleted versions may take. Above this, fewer than `revisions` are kept.
    pub bytes: u64,
    /// History that is younger than this is kept even if it exceeds `revisions` or `bytes`.
    pub age: Duration,
    /// The most bytes that history may take when it is kept because of `age`.
    pub recent_bytes: u64,
    /// The same limit for a cluster below feature level 6, whose members hold all history in memory.
    pub recent_bytes_in_memory: u64,
}

impl Default for Retention {
    fn default() -> Self {
        // The age is well above what Kubernetes needs: it compacts every 5 minutes, to the revision of 5 minutes
        // before.
        Self {
            revisions: Some(100_000),
            bytes: 512 << 20,
            age: Duration::from_secs(30 * 60),
            recent_bytes: u64::MAX,
            recent_bytes_in_memory: u64::MAX,
        }
    }
}

/// Samples of the store's revision over time, which tell how old a revision is. Revisions that already exist when the
/// member starts count as written at the start.
struct Timeline {
    age: Duration,
    samples: VecDeque<(Instant, Revision)>,
    /// The newest sampled revision that is at least `age` old, or zero if there is none yet.
    old: Revision,
}

impl Timeline {
    fn new(age: Duration) -> Self {
        Self { age, samples: VecDeque::new(), old: 0 }
    }

    fn interval(&self) -> Duration {
        self.age / SAMPLES
    }

    /// Takes a sample if one is due. Returns a revision that the store had already reached `age` ago.
    fn record(&mut self, now: Instant, revision: Revision) -> Revision {
        if self.samples.back().is_none_or(|&(last, _)| now - last >= self.interval()) {
            self.samples.push_back((now, revision));
        }
        while let Some(&(_, old)) = self.samples.front().filter(|&&(then, _)| now - then >= self.age) {
            self.old = old;
            self.samples.pop_front();
        }
        self.old
    }
}

/// Returns the next command that frees what the changes at the compaction revision replaced, if that is worth an entry.
fn next_to_free(store: &Store, skipped: Option<u64>) -> Option<Command> {
    store.next_to_free(skipped).filter(|_| store.size() - store.size_in_use() >= WORTH_FREEING)
}

impl Retention {
    /// Proposes compactions whenever this member leads and the history exceeds its limits. It runs until the future is
    /// dropped.
    pub async fn enforce(self, node: Node, quota_bytes: u64) {
        let (mut timeline, mut has_warned) = (Timeline::new(self.age), false);
        // The compaction revision for which this member last proposed a `FreeReplaced`, and that command's position.
        let mut freed = None;
        loop {
            // A follower takes samples too, because it may become the leader.
            let old = timeline.record(Instant::now(), node.store().revision());
            if tokio::time::timeout(timeline.interval().max(CHECK_INTERVAL), node.until_leading()).await.is_err() {
                continue;
            }
            let command = self.next_command(&node.store(), (quota_bytes, node.room().index_limit()), old);
            let has_value_files = node.members().level() >= Level::RELEASE_0_6;
            let compacted = node.store().compacted();
            let skipped = freed.filter(|&(revision, _)| revision == compacted).map(|(_, skipped)| skipped);
            let command = command.or_else(|| next_to_free(&node.store(), skipped).filter(|_| has_value_files));
            if matches!(command, Some(Command::Compact(revision)) if revision > old)
                && !std::mem::replace(&mut has_warned, true)
            {
                tracing::info!(
                    "compacting key history that is younger than the retention period, because it exceeds its size \
                     limit; if clients need that history, raise `quota_bytes` or `max_history_bytes`, or add memory"
                );
            }
            let principal = node.store().auth().member();
            let done = match &command {
                Some(command) => node.write_by(command, &principal).await.is_ok_and(|outcome| outcome.result.is_ok()),
                None => false,
            };
            if let (true, Some(Command::FreeReplaced { skipped })) = (done, command) {
                freed = Some((compacted, skipped));
            }
            if !done {
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        }
    }

    /// Returns the command that the leader should propose next, if any. That is `Sweep`, which frees memory, while
    /// compacted records remain, and otherwise a compaction if the history exceeds its limits. The revisions after
    /// `old` are younger than `age`.
    fn next_command(
        self,
        store: &Store,
        (quota_bytes, index_limit): (u64, Option<u64>),
        old: Revision,
    ) -> Option<Command> {
        if store.is_sweeping() {
            return Some(Command::Sweep);
        }
        let window = self.revisions.filter(|_| !store.has_alarm(AlarmKind::Corrupt))?;
        let held = store.revision().abs_diff(store.compacted().max(1));
        // History may use only the part of the quota that the live data leaves, so that it never keeps the store full.
        let free_quota = quota_bytes.saturating_sub(store.size() - store.history_size());
        // Each limit has slack, so that a compaction does not follow every write. History that exceeds a limit in bytes
        // is cut to 75% of that limit. The limit in revisions takes effect only once it is exceeded by 10%.
        let within = |bytes: u64| {
            let share = 0.75 * bytes as f64 / store.history_size() as f64;
            (store.history_size() > bytes).then_some((held as f64 * share) as u64)
        };
        let keep = match within(self.bytes.min(free_quota / 2)) {
            Some(keep) => keep.min(window),
            None if held > window.saturating_add(window / 10) => window,
            None => held,
        };
        // The cluster has a limit on the index from feature level 6 on.
        let recent_bytes =
            if index_limit.is_some() { self.recent_bytes } else { self.recent_bytes.min(self.recent_bytes_in_memory) };
        let recent = if self.age.is_zero() { 0 } else { store.revision().abs_diff(old) };
        let keep = keep
            .max(recent)
            .min(within(recent_bytes.min(free_quota - QUOTA_MARGIN.min(free_quota / 2))).unwrap_or(held));
        // Each old version also has its place in the index, where history may use three quarters of what the live keys leave.
        let history = store.index_history_size();
        let free_index = index_limit.map(|limit| limit.saturating_sub(store.index_size() - history) / 4 * 3);
        let keep = match free_index.filter(|&free| history > free) {
            Some(free) => keep.min((held as f64 * 0.75 * free as f64 / history as f64) as u64),
            None => keep,
        };
        (keep < held).then(|| Command::Compact(store.revision() - keep as Revision))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BY_COUNT: Retention = Retention {
        revisions: Some(1000),
        bytes: 1 << 20,
        age: Duration::ZERO,
        recent_bytes: u64::MAX,
        recent_bytes_in_memory: u64::MAX,
    };

    fn overwrite(store: &mut Store, times: usize, value_bytes: usize) {
        let put = Command::put("k".into(), vec![0; value_bytes].into()).encode();
        (0..times).for_each(|_| drop(store.apply(&put)));
    }

    fn enforce(retention: Retention, store: &mut Store, quota_bytes: u64, old: Revision) {
        while let Some(command) = retention.next_command(store, (quota_bytes, None), old) {
            store.apply(&command.encode()).unwrap().result.unwrap();
        }
    }

    fn after_overwrites(retention: Retention, value_bytes: usize) -> Store {
        let mut store = Store::default();
        overwrite(&mut store, 5000, value_bytes);
        enforce(retention, &mut store, u64::MAX, 0);
        store
    }

    #[test]
    fn history_is_cut_to_the_tighter_limit_unless_that_is_off() {
        assert_eq!(after_overwrites(BY_COUNT, 10).compacted(), 4001);
        assert!((1 << 19..1 << 20).contains(&after_overwrites(BY_COUNT, 4000).history_size()));
        assert_eq!(after_overwrites(Retention { bytes: 0, ..BY_COUNT }, 10).compacted(), 5001);
        assert_eq!(after_overwrites(Retention { revisions: None, ..BY_COUNT }, 4000).compacted(), -1);
    }

    /// Simulates two hours under the default limits, scaled down by 200, so 10 writes of 1 KiB a second stand for
    /// 2,000. `client` runs once a second. Returns the store's peak size and its final size.
    fn two_hours(writes_a_second: usize, mut client: impl FnMut(u64, &mut Store)) -> (u64, u64) {
        let preset = Retention::default();
        let retention =
            Retention { revisions: preset.revisions.map(|count| count / 200), bytes: preset.bytes / 200, ..preset };
        // `QUOTA_MARGIN` is a constant and cannot be scaled, so the test subtracts it from `recent_bytes` instead.
        let retention =
            Retention { recent_bytes: (crate::Limits::default().quota_bytes - QUOTA_MARGIN) / 200, ..retention };
        let (mut store, mut timeline, start, mut most) =
            (Store::default(), Timeline::new(preset.age), Instant::now(), 0);
        for second in 0..7200 {
            overwrite(&mut store, writes_a_second, 1024);
            most = most.max(store.size());
            client(second, &mut store);
            let old = timeline.record(start + Duration::from_secs(second), store.revision());
            enforce(retention, &mut store, u64::MAX, old);
            assert!(timeline.samples.len() <= SAMPLES as usize + 1);
        }
        (most, store.size())
    }

    #[test]
    fn a_client_that_compacts_as_kubernetes_does_is_never_overtaken() {
        let mut earlier = 0;
        two_hours(10, |second, store| {
            if second % 300 == 0 {
                store.apply(&Command::Compact(earlier).encode()).unwrap().result.unwrap();
                earlier = store.revision();
            }
        });
    }

    #[test]
    fn history_that_no_client_compacts_is_bounded_by_the_quota_and_by_its_age() {
        assert!(two_hours(10, |_, _| ()).0 < crate::Limits::default().quota_bytes / 200);
        let revisions = two_hours(1, |_, _| ()).1 / (1024 + 129);
        assert!((1800..=1862).contains(&revisions), "{revisions}");
    }

    #[test]
    fn recent_history_does_not_fill_the_index() {
        let (mut store, limit) = (Store::default(), 400_000);
        overwrite(&mut store, 5000, 1000);
        while let Some(command) = Retention::default().next_command(&store, (u64::MAX, Some(limit)), 0) {
            store.apply(&command.encode()).unwrap().result.unwrap();
        }
        assert!((limit / 2..limit / 4 * 3).contains(&store.index_size()), "{}", store.index_size());
    }

    #[test]
    fn recent_history_does_not_keep_a_store_over_its_quota() {
        let mut store = Store::default();
        overwrite(&mut store, 5000, 1000);
        enforce(Retention::default(), &mut store, 8 << 20, 0);
        assert!((2 << 20..4 << 20).contains(&store.size()));
    }
}
