//! The settings that an operator can tune, and their defaults for each kind of network.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How entries reach the followers, and who counts the majority. Every member follows the mode of the current leader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Mode {
    /// Classic Raft: the leader sends entries to every follower itself, and counts their acknowledgements.
    #[serde(rename = "r")]
    Raft,
    /// Version 1 of the gossip paper: entries spread by gossip, and each follower answers the leader.
    #[serde(rename = "g")]
    Gossip,
    /// Version 2 of the gossip paper: acknowledgements spread by gossip too, and every member counts them.
    #[serde(rename = "c")]
    GossipCommit,
    /// Entries go down a spanning tree, and acknowledgements come up it. Any message can be relayed around a link that
    /// is down.
    #[default]
    #[serde(rename = "t")]
    Tree,
}

/// The kind of network between the members, which selects the default timers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Profile {
    #[default]
    Lan,
    Wan,
}

/// Which entries a gossip round carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RoundEntries {
    /// A round carries the entries that no round has carried yet. Uncommitted entries are sent again only when the
    /// commit index stalls.
    #[default]
    New,
    /// A round carries all uncommitted entries, as in the gossip paper. Under load, slow commits then make rounds
    /// larger, and larger rounds make commits slower still.
    Uncommitted,
}

/// The error for a setting whose value is not one of its allowed names.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{given}` is not one of: {choices}")]
pub struct UnknownChoice {
    given: String,
    choices: String,
}

/// Gives each variant of an enum the name by which it is written in config files and on the command line.
macro_rules! named_choices {
    ($choice:ident { $($variant:ident: $name:literal),+ }) => {
        impl $choice {
            pub const ALL: [Self; [$($name),+].len()] = [$(Self::$variant),+];

            /// The name in config files and on the command line.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }

        impl FromStr for $choice {
            type Err = UnknownChoice;

            fn from_str(text: &str) -> Result<Self, UnknownChoice> {
                Self::ALL.into_iter().find(|choice| choice.name().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
                    UnknownChoice { given: text.to_owned(), choices: Self::ALL.map(Self::name).join(", ") }
                })
            }
        }

        impl fmt::Display for $choice {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(self.name())
            }
        }
    };
}
named_choices!(Mode { Raft: "raft", Gossip: "gossip", GossipCommit: "gossip-commit", Tree: "tree" });
named_choices!(Profile { Lan: "lan", Wan: "wan" });
named_choices!(RoundEntries { New: "new", Uncommitted: "uncommitted" });

/// The largest command that a client may write.
pub const MAX_COMMAND_BYTES: usize = 4 << 20;

/// The most bytes of entries in one message. A message can always hold one entry, even if that entry is larger.
pub const MAX_BATCH_BYTES: usize = 1 << 20;

/// One member's settings. Members of a cluster may differ in any of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The mode that the cluster uses while this member is the leader.
    pub mode: Mode,
    /// The number of peers to which a member passes on each round.
    pub fanout: usize,
    /// The time between rounds when there is nothing to replicate.
    pub heartbeat: Duration,
    /// How long a follower waits without hearing from a leader before it asks for pre-votes. A random part is added,
    /// which is up to a tenth of this time for each member, and at most the whole time.
    pub election_timeout: Duration,
    /// Whether a leader or a link may be taken for dead before `election_timeout` or `link_timeout` has run out. The
    /// member then goes by signs such as a closed port, and by a shorter timeout that adapts to the network's delays.
    pub fast_failover: bool,
    /// The longest time between rounds while entries are uncommitted. It does not apply when the leader sends one round
    /// at a time.
    pub round_interval: Duration,
    /// The number of rounds that the leader keeps in flight in mode `tree`. A value of 1 also makes mode `gossip` send
    /// one round at a time.
    pub pipeline: usize,
    /// A link counts as down when data that was sent on it stays unacknowledged for this long.
    pub link_timeout: Duration,
    /// A client's request fails if it has no response after this long.
    pub request_timeout: Duration,
    /// The most entries in one message. With a value of 1, mode `raft` is the baseline that the gossip paper measures
    /// against.
    pub max_batch_entries: usize,
    pub round_entries: RoundEntries,
    /// The most client requests that may wait at this member. Further requests are refused.
    pub max_pending_requests: usize,
    /// The most bytes that may wait in each of three queues: the open client requests, the uncommitted entries, and the
    /// entries that are not yet synced.
    pub max_pending_bytes: usize,
    /// A snapshot is taken when the log has grown by this much, or later if the last snapshot's own file was large.
    pub snapshot_after_bytes: usize,
    /// Whether the length of the log follows the size of the state. A whole snapshot then waits until the log has grown
    /// by that size, so that it costs no more than that part of the log did. After a checkpoint, a share of that size
    /// stays on disk for peers that are behind.
    pub scale_snapshot_interval: bool,
    /// The most bytes of committed entries that wait in memory for a checkpoint. Beyond it, writes wait.
    pub max_log_bytes: usize,
}

/// The error for a setting whose value is out of range. It gives the key, and the rule that the value breaks.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{key}` {rule}")]
pub struct InvalidSetting {
    pub key: &'static str,
    pub rule: &'static str,
}

impl Settings {
    /// The default settings for a mode and a kind of network.
    pub fn new(mode: Mode, profile: Profile) -> Self {
        let millis = |lan, wan| Duration::from_millis(if profile == Profile::Lan { lan } else { wan });
        Self {
            mode,
            fanout: 4,
            heartbeat: millis(100, 200),
            election_timeout: millis(1000, 2000),
            fast_failover: true,
            round_interval: millis(25, 50),
            pipeline: if profile == Profile::Lan { 1 } else { 10 },
            link_timeout: millis(1000, 2000),
            request_timeout: Duration::from_secs(7),
            max_batch_entries: 4096,
            round_entries: RoundEntries::New,
            max_pending_requests: 4096,
            max_pending_bytes: 64 << 20,
            snapshot_after_bytes: 16 << 20,
            scale_snapshot_interval: true,
            max_log_bytes: 256 << 20,
        }
    }

    /// The shortest time for which a link must be silent before messages take another route. Two round trips are added
    /// to it. It is `None` if fast failover is off.
    pub fn min_link_silence(&self) -> Option<Duration> {
        self.fast_failover.then(|| self.link_timeout * 3 / 20)
    }

    /// Checks every setting, and returns an error for the first one that is out of range.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        let timer = |span: Duration| (Duration::from_millis(1)..=Duration::from_secs(3600)).contains(&span);
        let timer_rule = "must be between 1ms and 1h";
        let rules = [
            (self.fanout >= 1, "fanout", "must be at least 1"),
            ((1..=64).contains(&self.pipeline), "pipeline", "must be between 1 and 64"),
            (timer(self.heartbeat), "heartbeat", timer_rule),
            (timer(self.election_timeout), "election_timeout", timer_rule),
            (timer(self.round_interval), "round_interval", timer_rule),
            (timer(self.link_timeout), "link_timeout", timer_rule),
            (timer(self.request_timeout), "request_timeout", timer_rule),
            (self.election_timeout / 4 >= self.heartbeat, "election_timeout", "must be at least 4 times `heartbeat`"),
            (self.round_interval <= self.heartbeat, "round_interval", "must be at most `heartbeat`"),
            (self.max_batch_entries >= 1, "max_batch_entries", "must be at least 1"),
            (self.snapshot_after_bytes >= 4096, "snapshot_after_bytes", "must be at least 4KiB"),
            (self.max_pending_requests >= 1, "max_pending_requests", "must be at least 1"),
            (self.max_pending_bytes >= MAX_COMMAND_BYTES, "max_pending_bytes", "must be at least 4MiB"),
        ];
        rules.into_iter().find(|(holds, ..)| !holds).map_or(Ok(()), |(_, key, rule)| Err(InvalidSetting { key, rule }))
    }
}
