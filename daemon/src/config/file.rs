//! The syntax of the config file: its text encodings, its keys, and the formats of its values.

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use actors::StoreSettings;
use api::{LoginSettings, PasswordHash, Retention, TokenRenewal};
use protocol::{Level, Mode, Priority, Profile, RoundEntries, Settings};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::memory::{self, MemoryBudget};
use super::tls::Tls;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and normalises line endings. An error holds the line
/// number, if it is known, and a message.
pub fn decode(bytes: &[u8]) -> Result<String, (Option<usize>, &'static str)> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
        text.filter(|text| rest.is_empty() && !text.contains('\0'))
            .ok_or((None, "the file is neither UTF-8 nor valid UTF-16; save it as UTF-8"))
    };
    // A TOML file begins with an ASCII character. In UTF-16 one of its two bytes is zero, which shows the byte order.
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            (Some(line_at(bytes, error.utf8_error().valid_up_to())), "this is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Returns the number of the line that holds the byte at `offset`, counting from 1.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// Improves the parser's `message` about the text `culprit`: names a duplicate key, and says where a key belongs that
/// is in the wrong table.
pub fn explain(message: &str, culprit: Option<&str>) -> String {
    const UNKNOWN: &str = "unknown field";
    const TABLES: &str =
        "[listen] [tls] [tls.client] [tls.metrics] [replication] [storage] [limits] [auth] [metrics] [[peers]]";
    let is_plain = |key: &&str| !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let Some(key) = culprit.filter(is_plain) else { return message.to_owned() };
    // Asking the parser whether a table has the key avoids a second list of all keys.
    let has_key = |table: &str| {
        !toml::from_str::<File>(&format!("{table}\n{key} = 0")).is_err_and(|error| error.message().starts_with(UNKNOWN))
    };
    let tables = Vec::from_iter(TABLES.split(' ').filter(|table| has_key(table))).join(" or ");
    if message.starts_with("duplicate key") {
        format!("duplicate key `{key}`; keep only one")
    } else if message.starts_with(UNKNOWN) && has_key("") {
        format!("{UNKNOWN} `{key}` here; it belongs at the top of the file, before the first table")
    } else if message.starts_with(UNKNOWN) && !tables.is_empty() {
        format!("{UNKNOWN} `{key}` here; it belongs under {tables}")
    } else {
        message.to_owned()
    }
}

/// The config file as deserialized, before its values are checked against each other.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub name: String,
    pub cluster: String,
    pub data_dir: Option<PathBuf>,
    #[serde(default)]
    pub joining: bool,
    #[serde(default)]
    pub restored: bool,
    max_feature_level: Option<Bounded<Count, 1, { u16::MAX as usize }>>,
    #[serde(default)]
    pub listen: Listen,
    pub tls: Tls,
    #[serde(default)]
    pub replication: Replication,
    #[serde(default)]
    pub storage: Storage,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub auth: Auth,
    #[serde(default)]
    pub metrics: Metrics,
    pub peers: Vec<Peer>,
}

impl File {
    pub fn max_level(&self) -> Level {
        self.max_feature_level.map_or(Level::NEWEST, |level| Level(level.get() as u16))
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    pub peer: Option<String>,
    pub client: Option<String>,
    pub metrics: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: String,
    pub address: String,
    pub zone: Option<String>,
    #[serde(default)]
    pub priority: PriorityValue,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replication {
    mode: Option<Parsed<Mode>>,
    profile: Option<Parsed<Profile>>,
    fanout: Option<Count>,
    pipeline: Option<Count>,
    heartbeat: Option<DurationValue>,
    election_timeout: Option<DurationValue>,
    fast_failover: Option<bool>,
    round_interval: Option<DurationValue>,
    link_timeout: Option<DurationValue>,
    request_timeout: Option<DurationValue>,
    max_batch_entries: Option<Count>,
    round_entries: Option<Parsed<RoundEntries>>,
    max_pending_requests: Option<Count>,
    max_pending_bytes: Option<Size>,
}

impl Replication {
    /// Fills in the keys that the file leaves out from the defaults of its mode and profile. The struct literal names
    /// every field, so that a new setting does not compile until it is handled here.
    pub fn settings(self, storage: &Storage, memory: MemoryBudget) -> Settings {
        let defaults = Settings::new(self.mode.unwrap_or_default().0, self.profile.unwrap_or_default().0);
        let defaults = memory.settings(defaults, storage.snapshot_after_bytes.map(|size| size.0));
        let span = |given: Option<DurationValue>, defaults| given.map_or(defaults, |span| span.0);
        let count = |given: Option<Count>, defaults| given.map_or(defaults, |count| count.0);
        let heartbeat = span(self.heartbeat, defaults.heartbeat);
        Settings {
            mode: defaults.mode,
            fanout: count(self.fanout, defaults.fanout),
            pipeline: count(self.pipeline, defaults.pipeline),
            heartbeat,
            // Setting `election_timeout` turns fast failover off by default, so that followers really wait that long.
            fast_failover: self.fast_failover.unwrap_or(self.election_timeout.is_none()),
            election_timeout: span(self.election_timeout, defaults.election_timeout),
            // The default `round_interval` is capped at `heartbeat`, so that a config file can shorten the heartbeat
            // without also setting `round_interval`.
            round_interval: span(self.round_interval, defaults.round_interval.min(heartbeat)),
            link_timeout: span(self.link_timeout, defaults.link_timeout),
            request_timeout: span(self.request_timeout, defaults.request_timeout),
            max_batch_entries: count(self.max_batch_entries, defaults.max_batch_entries),
            round_entries: self.round_entries.map_or(defaults.round_entries, |word| word.0),
            max_pending_requests: count(self.max_pending_requests, defaults.max_pending_requests),
            max_pending_bytes: self.max_pending_bytes.map_or(defaults.max_pending_bytes, |size| size.0),
            snapshot_after_bytes: defaults.snapshot_after_bytes,
            scale_snapshot_interval: defaults.scale_snapshot_interval,
            max_log_bytes: defaults.max_log_bytes,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Storage {
    auto_compaction: Option<HistoryWindow>,
    max_history_bytes: Option<Size>,
    snapshot_after_bytes: Option<Size>,
    scrub_interval: Option<ScrubInterval>,
}

impl Storage {
    pub fn store(&self, memory: MemoryBudget) -> StoreSettings {
        let defaults = memory.store();
        StoreSettings { scrub_interval: self.scrub_interval.map_or(defaults.scrub_interval, |span| span.0), ..defaults }
    }

    pub fn retention(self, memory: MemoryBudget) -> Retention {
        let defaults = memory.retention();
        let HistoryWindow(revisions, age) =
            self.auto_compaction.unwrap_or(HistoryWindow(defaults.revisions, defaults.age));
        let bytes = |defaults| self.max_history_bytes.map_or(defaults, |size| size.0 as u64);
        Retention {
            revisions,
            age,
            bytes: bytes(defaults.bytes),
            recent_bytes: bytes(defaults.recent_bytes),
            recent_bytes_in_memory: bytes(defaults.recent_bytes_in_memory),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    max_request_bytes: Option<Bounded<Size, 1024, { api::Limits::REQUEST_BYTES_CEILING }>>,
    max_txn_operations: Option<Bounded<Count, 1, 65_536>>,
    max_txn_nesting: Option<Bounded<Count, 1, { kv::MAX_NESTING }>>,
    max_watches: Option<Bounded<Count, 1>>,
    max_streams: Option<Bounded<Count, 1>>,
    max_connections: Option<Bounded<Count, 1>>,
    client_threads: Option<Bounded<Count, 1, 1024>>,
    max_answer_bytes: Option<Bounded<Size, { 1 << 20 }>>,
    quota_bytes: Option<Bounded<Size, 1024>>,
    memory_bytes: Option<Bounded<Size, { memory::MIN_BYTES }>>,
    watch_progress_interval: Option<Interval>,
}

impl Limits {
    pub fn memory(&self) -> MemoryBudget {
        MemoryBudget::new(self.memory_bytes.map(Bounded::get))
    }

    /// Returns the limits of the API, with a default for each limit that the config file does not set.
    pub fn with_defaults(&self) -> api::Limits {
        let defaults = self.memory().limits();
        api::Limits {
            request_bytes: self.max_request_bytes.map_or(defaults.request_bytes, Bounded::get),
            txn_operations: self.max_txn_operations.map_or(defaults.txn_operations, Bounded::get),
            txn_nesting: self.max_txn_nesting.map_or(defaults.txn_nesting, Bounded::get),
            watches: self.max_watches.map_or(defaults.watches, Bounded::get),
            streams: self.max_streams.map_or(defaults.streams, Bounded::get),
            connections: self.max_connections.map_or(defaults.connections, Bounded::get),
            threads: self.client_threads.map_or(defaults.threads, Bounded::get),
            answer_bytes: self.max_answer_bytes.map_or(defaults.answer_bytes, Bounded::get),
            arriving_bytes: defaults.arriving_bytes,
            quota_bytes: self.quota_bytes.map_or(defaults.quota_bytes, |size| size.get() as u64),
            watch_progress_interval: self
                .watch_progress_interval
                .map_or(defaults.watch_progress_interval, |span| span.0),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Auth {
    token_ttl: Option<TokenLifetime>,
    extend_tokens: Option<bool>,
    common_names: Option<bool>,
    recovery_hash: Option<Parsed<PasswordHash>>,
}

impl Auth {
    pub fn logins(self) -> LoginSettings {
        let defaults = LoginSettings::default();
        LoginSettings {
            token_lifetime: self.token_ttl.map_or(defaults.token_lifetime, |span| span.0),
            token_renewal: match self.extend_tokens {
                Some(true) => TokenRenewal::AnyConnection,
                Some(false) => TokenRenewal::Never,
                None => defaults.token_renewal,
            },
            common_names: self.common_names.unwrap_or(defaults.common_names),
            recovery_hash: self.recovery_hash.map(|hash| hash.0),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    pub etcd_series: bool,
}

/// A count or size that must be from `MIN` to `MAX`, inclusive.
#[derive(Clone, Copy)]
struct Bounded<T, const MIN: usize, const MAX: usize = { usize::MAX }>(T);

impl<T: Into<usize>, const MIN: usize, const MAX: usize> Bounded<T, MIN, MAX> {
    fn get(self) -> usize {
        self.0.into()
    }
}

impl<'de, T, const MIN: usize, const MAX: usize> Deserialize<'de> for Bounded<T, MIN, MAX>
where
    T: Deserialize<'de> + Into<usize> + Copy,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let given = Self(T::deserialize(deserializer)?);
        match given.get() {
            number if number < MIN => Err(D::Error::custom(format!("{number} is too low; the least is {MIN}"))),
            number if number > MAX => Err(D::Error::custom(format!("{number} is too high; the most is {MAX}"))),
            _ => Ok(given),
        }
    }
}

impl From<Count> for usize {
    fn from(count: Count) -> Self {
        count.0
    }
}

impl From<Size> for usize {
    fn from(size: Size) -> Self {
        size.0
    }
}

/// The period of a timer, from 100 ms to 24 hours.
#[derive(Clone, Copy)]
struct Interval(Duration);

impl<'de> Deserialize<'de> for Interval {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let DurationValue(span) = DurationValue::deserialize(deserializer)?;
        let fits = (Duration::from_millis(100)..=Duration::from_secs(86_400)).contains(&span);
        fits.then_some(Self(span)).ok_or_else(|| D::Error::custom("the interval must be from 100ms to 24h"))
    }
}

/// The time between two passes of the scrub.
#[derive(Clone, Copy)]
struct ScrubInterval(Duration);

impl<'de> Deserialize<'de> for ScrubInterval {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        year_at_most(deserializer, "the interval must be from 1s to 365d").map(Self)
    }
}

/// Reads a duration from one second to one year, and fails with `complaint` outside that range.
fn year_at_most<'de, D: Deserializer<'de>>(deserializer: D, complaint: &str) -> Result<Duration, D::Error> {
    let DurationValue(span) = DurationValue::deserialize(deserializer)?;
    let fits = (Duration::from_secs(1)..=Duration::from_secs(365 * 86_400)).contains(&span);
    fits.then_some(span).ok_or_else(|| D::Error::custom(complaint))
}

/// How long a token lasts.
struct TokenLifetime(Duration);

impl<'de> Deserialize<'de> for TokenLifetime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        year_at_most(deserializer, "a token must last from 1s to 365d").map(Self)
    }
}

/// The value of `auto_compaction`, as the number of revisions and the age of history to keep. The file gives a number
/// of revisions, a duration, or "off". Zero is rejected, because it could mean either "keep none" or "keep all".
struct HistoryWindow(Option<u64>, Duration);

impl<'de> Deserialize<'de> for HistoryWindow {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let text = value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_lowercase());
        match (text.parse(), humantime::parse_duration(&text)) {
            (Ok(revisions @ 1..), _) => Ok(Self(Some(revisions), Duration::ZERO)),
            (_, Ok(age)) if age >= Duration::from_secs(1) => Ok(Self(Some(0), age)),
            _ if text == "off" => Ok(Self(None, Duration::ZERO)),
            _ => Err(D::Error::custom(format!(
                r#"{value} is not a number of revisions to keep, a duration such as "1h", or "off""#
            ))),
        }
    }
}

/// A string value that is parsed with `T`'s `FromStr`, such as a mode or a profile.
#[derive(Default)]
struct Parsed<T>(T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(D::Error::custom)
    }
}

/// A whole number. It may be in quotes, because users who must quote durations and sizes tend to quote numbers too.
#[derive(Clone, Copy)]
struct Count(usize);

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let count = value.as_str().map_or_else(|| value.to_string().parse(), |text| text.trim().parse());
        count.map(Self).map_err(|_| D::Error::custom(format!("{value} is not a count; write a whole number, as in 4")))
    }
}

/// A leader priority.
#[derive(Default)]
pub struct PriorityValue(pub Priority);

impl<'de> Deserialize<'de> for PriorityValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse).map(Self).map_err(D::Error::custom)
    }
}

/// A duration. It needs a unit, because a bare number could mean seconds or milliseconds.
struct DurationValue(Duration);

impl<'de> Deserialize<'de> for DurationValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let span = value.as_str().and_then(|text| humantime::parse_duration(&text.trim().to_lowercase()).ok());
        let complaint = || format!(r#"{value} is not a duration; write a number and a unit, as in "250ms" or "1.5s""#);
        span.map(Self).ok_or_else(|| D::Error::custom(complaint()))
    }
}

/// A number of bytes, bare or with a unit.
#[derive(Clone, Copy)]
struct Size(usize);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let bytes = match &value {
            Value::Integer(bytes) => usize::try_from(*bytes).ok(),
            Value::String(text) => {
                text.trim().parse::<bytesize::ByteSize>().ok().and_then(|size| size.0.try_into().ok())
            }
            _ => None,
        };
        let complaint = || format!(r#"{value} is not a size; write it as in "64MiB" or "1.5GB""#);
        bytes.map(Self).ok_or_else(|| D::Error::custom(complaint()))
    }
}
