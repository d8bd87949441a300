//! Every bound on what clients can make a member hold or wait for.

use std::time::Duration;

const MEBIBYTE: usize = 1024 * 1024;

/// etcd's limit on a write, and the default here.
pub const REQUEST_BYTES: usize = 3 * MEBIBYTE / 2;

/// The limits that an operator can set. They bind the requests that this member takes, so members may differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub request_bytes: usize,
    pub txn_operations: usize,
    /// A txn with none inside it has one level.
    pub txn_nesting: usize,
    pub watches: usize,
    /// Open streams, and calls that wait for a lock or an election. As many again may keep leases alive.
    pub streams: usize,
    pub connections: usize,
    /// The most threads that serve connections.
    pub threads: usize,
    /// The memory for answers that clients have not taken yet.
    pub answer_bytes: usize,
    /// The memory for requests that are arriving, or are decoded and not answered yet.
    pub arriving_bytes: usize,
    pub quota_bytes: u64,
    /// How often a quiet watch that asked for it is told the revision.
    pub watch_progress_interval: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_bytes: REQUEST_BYTES,
            txn_operations: 128,
            txn_nesting: 16,
            watches: 100_000,
            streams: 16_384,
            connections: 4096,
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            answer_bytes: 256 * MEBIBYTE,
            arriving_bytes: 256 * MEBIBYTE,
            quota_bytes: 2 << 30,
            watch_progress_interval: Duration::from_secs(600),
        }
    }
}

impl Limits {
    /// What an entry of the log can carry, less room for a command's own bytes.
    pub const MOST_REQUEST_BYTES: usize = protocol::MAX_COMMAND_BYTES - 1024;

    /// TLS handshakes have these threads to themselves.
    pub fn handshake_threads(&self) -> usize {
        self.threads.div_ceil(4)
    }

    /// And the hashing of passwords these.
    pub(crate) fn password_threads(&self) -> usize {
        self.threads.div_ceil(2)
    }

    /// Above `request_bytes`, so that a write slightly too large is read, and gets the error that clients know.
    pub(crate) fn grpc_message_bytes(&self) -> usize {
        self.request_bytes + MEBIBYTE / 2
    }

    /// Room for a gRPC message in base64.
    pub(crate) fn json_body_bytes(&self) -> usize {
        self.grpc_message_bytes() * 3 / 2
    }
}

/// A watch counts once more for each time that its keys have this many bytes.
pub(crate) const WATCH_KEY_BYTES: usize = 1024;
/// All the lists in a txn may together be this many times as long as `txn_operations`.
pub(crate) const LISTS_PER_TXN: usize = 32;
/// In the ranges that a txn compares, if it can write and if it cannot.
pub(crate) const COMPARED_KEYS: usize = 250_000;
pub(crate) const INSPECTED_KEYS: usize = 25_000_000;
pub(crate) const TXN_READ_BYTES: usize = 512 * MEBIBYTE;
pub(crate) const LEASE_SECONDS: i64 = 9_000_000_000;
pub(crate) const RENEWALS_PER_COMMAND: usize = 4096;
/// Commands of keep-alives that this member has proposed, and that are not committed yet.
pub(crate) const RENEWAL_COMMANDS_UNDER_WAY: usize = 64;
/// On each stream, groups of keep-alives that wait to be committed, or briefly to be applied.
pub(crate) const RENEWAL_GROUPS_PER_STREAM: usize = 64;
/// On each stream, groups with a lease that only the applier can answer for.
pub(crate) const LATE_RENEWAL_GROUPS: usize = 256;
pub(crate) const QUEUED_RENEWAL_GROUPS: usize = 65_536;

pub(crate) const HEADER_BYTES: usize = 16 * 1024;

pub(crate) const STREAMS_PER_CONNECTION: u32 = 4096;
pub(crate) const REQUESTS_IN_PROGRESS: usize = 16_384;

/// Calls that need no user take no shared place, which a flood of logins could use up. So many of a connection's run
/// at a time, and the rest wait.
pub(crate) const ANONYMOUS_CALLS_PER_CONNECTION: usize = 8;
/// Calls that wait for the member to catch up before it denies them.
pub(crate) const CALLS_CATCHING_UP: usize = 8192;
/// For a read barrier that a call can do without.
pub(crate) const SHORT_BARRIER_DEADLINE: Duration = Duration::from_secs(3);
/// A login that found no room is told so after this. A flood that got its refusals at once would come back at once.
pub(crate) const REFUSED_LOGIN_PAUSE: Duration = Duration::from_secs(3);
/// The tokens whose renewals a member remembers. They take about 8 MB.
pub(crate) const RENEWABLE_TOKENS: usize = 65_536;
/// Of a user or a role. It must fit in the room that an entry leaves beside the largest request.
pub const NAME_BYTES: usize = 512;

/// Of the events that a watch which has asked for fragments gets at once. Its client holds them all before it sees one.
pub(crate) const FRAGMENTED_STEP_BYTES: u64 = 32 << 20;
/// Of one message of a `RangeStream`, unless its one key takes more.
pub(crate) const PAGE_BYTES: u64 = 1 << 20;

/// A read of up to this many keys does not queue behind longer ones.
pub(crate) const SHORT_SCAN_KEYS: usize = 16_384;

/// Each holds an old state in memory.
pub(crate) const RUNNING_BACKUPS: usize = 2;
/// With this, the largest membership fits in a peer handshake.
pub(crate) const ZONE_BYTES: usize = 255;

/// For the TLS handshake, and again for HTTP/2's preface or the head of HTTP/1.1's first request.
pub(crate) const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// Far above the node's own time-out. It frees what a client holds by sending its request slowly.
pub(crate) const REQUEST_DEADLINE: Duration = Duration::from_secs(30);
/// After this much silence an HTTP/1.1 connection is closed, and an HTTP/2 one is pinged.
pub(crate) const IDLE: Duration = Duration::from_secs(120);
/// A connection is closed once the client's machine has acknowledged nothing for this long.
pub(crate) const UNRESPONSIVE_DEADLINE: Duration = Duration::from_secs(30);
/// How long a stopping member waits for the calls that it has taken, and for a client that has made none.
pub const DRAIN_DEADLINE: Duration = Duration::from_secs(3);
pub(crate) const DRAIN_GRACE: Duration = Duration::from_millis(500);

/// The uses of a token that start its lifetime again at this member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenRenewal {
    Never,
    LoginConnection,
    AnyConnection,
}

/// How this member treats logins and their tokens.
#[derive(Clone, Debug, PartialEq)]
pub struct Logins {
    pub token_lifetime: Duration,
    pub token_renewal: TokenRenewal,
    /// A client certificate's common name names its user.
    pub common_names: bool,
    /// A second password for root, at this member alone.
    pub recovery_hash: Option<crate::passwords::PasswordHash>,
}

impl Default for Logins {
    fn default() -> Self {
        Self {
            token_lifetime: Duration::from_secs(300),
            token_renewal: TokenRenewal::LoginConnection,
            common_names: true,
            recovery_hash: None,
        }
    }
}
