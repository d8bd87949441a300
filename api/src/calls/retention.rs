//! Automatic compaction. The leader proposes it like any client, so all members forget the same history.

use std::time::Duration;

use actors::Node;
use kv::{Command, Revision, Store};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How much history to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    /// `None` turns automatic compaction off.
    pub revisions: Option<u64>,
    /// Fewer revisions are kept when replaced and deleted versions take more than this.
    pub bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { revisions: Some(100_000), bytes: 512 << 20 }
    }
}

impl Retention {
    /// Runs until the future is dropped.
    pub async fn enforce(self, node: Node, quota_bytes: u64) {
        loop {
            node.until_leading().await;
            let due = self.due(&node.store(), quota_bytes);
            let author = node.store().auth().member();
            let done = match due {
                Some(command) => node.write_by(&command, &author).await.is_ok_and(|outcome| outcome.result.is_ok()),
                None => false,
            };
            if !done {
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        }
    }

    fn due(self, store: &Store, quota_bytes: u64) -> Option<Command> {
        if store.is_sweeping() {
            return Some(Command::Sweep);
        }
        let window = self.revisions?;
        let held = store.revision().abs_diff(store.compacted().max(1));
        // History must not be what keeps a store over its quota.
        let live = store.size() - store.history_size();
        let bytes = self.bytes.min(quota_bytes.saturating_sub(live) / 2);
        // Both limits leave slack, so that a compaction does not follow every write.
        let keep = if store.history_size() > bytes {
            let share = 0.75 * bytes as f64 / store.history_size() as f64;
            window.min((held as f64 * share) as u64)
        } else if held > window.saturating_add(window / 10) {
            window
        } else {
            held
        };
        (keep < held).then(|| Command::Compact(store.revision() - keep as Revision))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_overwrites(retention: Retention, value_bytes: usize) -> Store {
        let mut store = Store::default();
        let put = Command::put("k".into(), vec![0; value_bytes].into()).encode();
        (0..5000).for_each(|_| drop(store.apply(&put)));
        while let Some(command) = retention.due(&store, u64::MAX) {
            store.apply(&command.encode()).unwrap().result.unwrap();
        }
        store
    }

    #[test]
    fn history_is_cut_to_the_tighter_limit_unless_that_is_off() {
        let retention = Retention { revisions: Some(1000), bytes: 1 << 20 };
        assert_eq!(after_overwrites(retention, 10).compacted(), 4001);
        assert!((1 << 19..1 << 20).contains(&after_overwrites(retention, 4000).history_size()));
        assert_eq!(after_overwrites(Retention { bytes: 0, ..retention }, 10).compacted(), 5001);
        assert_eq!(after_overwrites(Retention { revisions: None, ..retention }, 4000).compacted(), -1);
    }
}
