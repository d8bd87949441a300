//! What an operator can tune, and the defaults for each kind of network.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How rounds spread and how majorities are counted. The leader's mode governs its term.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Mode {
    /// Classic Raft: the leader talks to every follower.
    #[serde(rename = "r")]
    Raft,
    /// The paper's Version 1: entries spread by gossip, followers answer the leader.
    #[serde(rename = "g")]
    Gossip,
    /// The paper's Version 2: commit votes spread by gossip too.
    #[serde(rename = "c")]
    GossipCommit,
    /// Entries go down a spanning tree and progress comes up it. Any message can be relayed.
    #[default]
    #[serde(rename = "t")]
    Tree,
}

impl Mode {
    pub const ALL: [Self; 4] = [Self::Raft, Self::Gossip, Self::GossipCommit, Self::Tree];

    /// The name in config files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Raft => "raft",
            Self::Gossip => "gossip",
            Self::GossipCommit => "gossip-commit",
            Self::Tree => "tree",
        }
    }
}

/// The kind of network that the default timers suit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Profile {
    #[default]
    Lan,
    Wan,
}

impl Profile {
    pub const ALL: [Self; 2] = [Self::Lan, Self::Wan];

    /// The name in config files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lan => "lan",
            Self::Wan => "wan",
        }
    }
}

/// Which entries a gossip round carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RoundEntries {
    /// Those that no round has carried yet, and the uncommitted ones again when commit stalls.
    #[default]
    New,
    /// All uncommitted entries, as the paper has it. Under load this feeds on itself.
    Uncommitted,
}

impl RoundEntries {
    pub const ALL: [Self; 2] = [Self::New, Self::Uncommitted];

    /// The name in config files.
    pub fn name(self) -> &'static str {
        match self {
            Self::New => "new",
            Self::Uncommitted => "uncommitted",
        }
    }
}

/// A word that names none of a setting's values.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{given}` is not one of: {choices}")]
pub struct UnknownChoice {
    given: String,
    choices: String,
}

macro_rules! named_choices {
    ($($choice:ty),*) => {$(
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
    )*};
}
named_choices!(Mode, Profile, RoundEntries);

/// The largest command that a client may write.
pub const MAX_COMMAND_BYTES: usize = 4 << 20;

/// The entries of one message stop at this size, but for the first.
pub const MAX_BATCH_BYTES: usize = 1 << 20;

/// One member's settings. Members of a cluster may differ in any of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The mode of the terms that this member leads.
    pub mode: Mode,
    /// How many peers a round is passed on to.
    pub fanout: usize,
    /// The time between rounds when there is nothing to replicate.
    pub heartbeat: Duration,
    /// A follower campaigns after hearing no leader for between one and two of these; in a small cluster, nearer one.
    pub election_timeout: Duration,
    /// Whether a leader or a link may be given up before its timeout, by hints and by what the network has shown.
    pub fast_failover: bool,
    /// The longest time between rounds while entries are uncommitted, unless they go one at a time.
    pub round_interval: Duration,
    /// How many rounds a tree keeps under way at once. With 1, mode `gossip` also sends one at a time.
    pub pipeline: usize,
    /// A link is down when what was sent on it stays unacknowledged this long.
    pub link_timeout: Duration,
    /// A client's request fails after this long.
    pub request_timeout: Duration,
    /// The most entries in one message. With 1, mode `raft` is the paper's baseline.
    pub max_batch_entries: usize,
    pub round_entries: RoundEntries,
    /// The most client requests that may wait at this member; further ones are refused.
    pub max_pending_requests: usize,
    /// The most bytes that may wait: as client requests, as uncommitted entries, or for the disk.
    pub max_pending_bytes: usize,
    /// A snapshot is taken when the log has grown by this much, or by a third of the last snapshot if that is more.
    pub snapshot_after_bytes: usize,
    /// It also waits until the log has grown by the size of the state, so that it costs no more than that log did.
    pub scale_snapshot_interval: bool,
}

/// A setting that cannot work.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{key}` {rule}")]
pub struct InvalidSetting {
    pub key: &'static str,
    pub rule: &'static str,
}

impl Settings {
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
        }
    }

    /// The least time for which a link must be silent, beyond two round trips, before messages take another way.
    pub fn least_link_silence(&self) -> Option<Duration> {
        self.fast_failover.then(|| self.link_timeout * 3 / 20)
    }

    /// Names the first setting that cannot work.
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
