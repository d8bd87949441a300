//! The limits on what clients can make a member hold or wait for, and the settings for logins.

use std::time::Duration;

const MEBIBYTE: usize = 1024 * 1024;

/// The default limit on the size of a write request, which is the same as etcd's.
pub const REQUEST_BYTES: usize = 3 * MEBIBYTE / 2;

/// The limits that an operator can configure. Each member applies them only to the requests that it receives from
/// clients, so members may have different values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The maximum size of a write request.
    pub request_bytes: usize,
    /// The maximum length of one list of compares or operations in a txn.
    pub txn_operations: usize,
    /// The maximum depth of nested txns. A txn that contains no other txn has depth 1.
    pub txn_nesting: usize,
    /// The maximum number of watches, over all streams.
    pub watches: usize,
    /// The maximum number of open streams plus calls that wait for a lock or an election. Keep-alive streams are
    /// counted separately, against a second limit of the same size.
    pub streams: usize,
    pub connections: usize,
    /// The maximum number of threads that serve connections.
    pub threads: usize,
    /// The memory budget for responses that clients have not read yet.
    pub answer_bytes: usize,
    /// The memory budget for requests that are still arriving, or that are decoded and not yet answered.
    pub arriving_bytes: usize,
    /// The size of the store at which this member refuses writes that would make it grow.
    pub quota_bytes: u64,
    /// How often a watch with `progress_notify` is sent the current revision while it has no events.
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
    /// The highest value that `request_bytes` may be set to. It is the largest command that a log entry can hold, less
    /// 1 KiB for what the command adds to the request.
    pub const REQUEST_BYTES_CEILING: usize = protocol::MAX_COMMAND_BYTES - 1024;

    /// The maximum number of threads that perform TLS handshakes. These threads do nothing else.
    pub fn handshake_threads(&self) -> usize {
        self.threads.div_ceil(4)
    }

    /// The maximum number of threads that hash passwords.
    pub(crate) fn password_threads(&self) -> usize {
        self.threads.div_ceil(2)
    }

    /// The largest gRPC message that is read. It is above `request_bytes`, so that a write which is slightly too large
    /// is still read, and gets etcd's "request is too large" error that clients recognise.
    pub(crate) fn grpc_message_bytes(&self) -> usize {
        self.request_bytes + MEBIBYTE / 2
    }

    /// The largest JSON body that is read. It allows for the largest gRPC message to be encoded in base64.
    pub(crate) fn json_body_bytes(&self) -> usize {
        self.grpc_message_bytes() * 3 / 2
    }
}

/// A watch counts as one watch towards [`Limits::watches`], plus one more for each multiple of this many bytes in its
/// key and range end.
pub(crate) const WATCH_KEY_BYTES: usize = 1024;
/// The total number of compares and operations in a txn, including nested txns, may be this many times
/// [`Limits::txn_operations`].
pub(crate) const LISTS_PER_TXN: usize = 32;
/// The maximum number of keys in the ranges that a txn compares, if the txn can write.
pub(crate) const COMPARED_KEYS: usize = 250_000;
/// The maximum number of keys in the ranges that a txn compares, if the txn only reads.
pub(crate) const READ_ONLY_COMPARED_KEYS: usize = 25_000_000;
/// The maximum total size of the results of the reads in one txn.
pub(crate) const TXN_READ_BYTES: usize = 512 * MEBIBYTE;
/// The longest TTL of a lease.
pub(crate) const LEASE_SECONDS: i64 = 9_000_000_000;
/// Keep-alives are batched into one log command until it renews this many leases.
pub(crate) const RENEWALS_PER_COMMAND: usize = 4096;
/// The maximum number of keep-alive commands that this member has proposed and that are not yet committed.
pub(crate) const RENEWAL_COMMANDS_UNDER_WAY: usize = 64;
/// The maximum number of keep-alive groups that one stream has in progress. A group consists of the keep-alives that
/// arrived together. It is in progress while its renewal waits to be committed, or waits briefly to be applied.
pub(crate) const RENEWAL_GROUPS_PER_STREAM: usize = 64;
/// The maximum number of keep-alive groups on one stream that are answered late and out of order. A group (the
/// keep-alives that arrived together) is late if one of its leases needs a second renewal, or has an outcome that is
/// known only once this member applies the renewal.
pub(crate) const LATE_RENEWAL_GROUPS: usize = 256;
/// The maximum number of keep-alive groups, from all streams, that wait to be put into a `Renew` command. A group
/// consists of the keep-alives that arrived together on one stream.
pub(crate) const QUEUED_RENEWAL_GROUPS: usize = 65_536;

/// The maximum size of a request's headers in HTTP/2. HTTP/1.1's read buffer is four times this size.
pub(crate) const HEADER_BYTES: usize = 16 * 1024;

pub(crate) const STREAMS_PER_CONNECTION: u32 = 4096;
/// The maximum number of calls that run at once, over all connections. Streams and calls that need no login have limits
/// of their own.
pub(crate) const REQUESTS_IN_PROGRESS: usize = 16_384;

/// How many calls that need no login may run at once on one connection. Further ones wait. These calls do not count
/// towards [`REQUESTS_IN_PROGRESS`], so that a flood of logins cannot use up that shared limit.
pub(crate) const ANONYMOUS_CALLS_PER_CONNECTION: usize = 8;
/// The maximum number of calls that wait for this member to catch up with the leader. A call that is about to be denied
/// first waits for that, because the member's copy of the users and roles may be out of date.
pub(crate) const CALLS_CATCHING_UP: usize = 8192;
/// The time-out of a best-effort read barrier. If such a barrier fails, the call can go on with this member's local
/// state.
pub(crate) const SHORT_BARRIER_DEADLINE: Duration = Duration::from_secs(3);
/// How long a login waits before it gets its error, if it was refused because the queue for password hashing was full.
/// Without the pause, a flood of clients would retry immediately.
pub(crate) const REFUSED_LOGIN_PAUSE: Duration = Duration::from_secs(3);
/// The maximum number of tokens whose extended expiry times a member remembers. A full table takes about 8 MB.
pub(crate) const RENEWABLE_TOKENS: usize = 65_536;
/// The maximum length of the name of a user or role. The user's name is stored in each command, so it must fit in the
/// space that a log entry has left beside the largest request.
pub const NAME_BYTES: usize = 512;

/// The maximum size of the events that are read at once for a watch that accepts fragmented responses. Those events
/// form one response, and the client buffers all its fragments before it delivers any event.
pub(crate) const FRAGMENTED_STEP_BYTES: u64 = 32 << 20;
/// The maximum size of one message of a `RangeStream`. A single key and value that is larger gets a message to itself.
pub(crate) const PAGE_BYTES: u64 = 1 << 20;

/// A read of up to this many keys uses a separate queue, so that it does not wait behind longer reads.
pub(crate) const SHORT_SCAN_KEYS: usize = 16_384;

/// The maximum number of responses that wait for the disk at the same time, each on a thread of its own.
pub(crate) const DISK_READERS: usize = 32;

/// The maximum number of backups that are downloaded at once. Each keeps an old version of the index in memory,
/// and the value files of that version on disk.
pub(crate) const RUNNING_BACKUPS: usize = 2;
/// The maximum length of a zone's name. It ensures that the largest membership fits in the handshake between peers.
pub(crate) const ZONE_BYTES: usize = 255;

/// How long a client has to complete the TLS handshake. The client then has the same time again to send the HTTP/2
/// preface, or the headers of its first HTTP/1.1 request.
pub(crate) const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// The deadline of a call, including the time to receive its request. The deadline frees the resources that a client
/// holds by sending its request slowly, and is far longer than the time-out for a commit.
pub(crate) const REQUEST_DEADLINE: Duration = Duration::from_secs(30);
/// An HTTP/1.1 connection is closed after it has been idle for this long.
pub(crate) const HTTP1_IDLE: Duration = Duration::from_secs(120);
/// An idle HTTP/2 connection stays open, because it may carry a quiet watch. `http2::serve` pings it at this interval.
pub(crate) const HTTP2_PING_INTERVAL: Duration = Duration::from_secs(120);
/// A connection is closed once the client's machine has acknowledged nothing at the TCP level for this long.
pub(crate) const UNRESPONSIVE_DEADLINE: Duration = Duration::from_secs(30);
/// How long a stopping member waits for the calls in progress to finish.
pub const DRAIN_DEADLINE: Duration = Duration::from_secs(3);
/// How long a stopping member keeps a connection open that has no call in progress, in case a request is on its way.
pub(crate) const DRAIN_GRACE: Duration = Duration::from_millis(500);

/// Which uses of a token restart its lifetime. A renewal counts only at the member where the token is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenRenewal {
    Never,
    /// Only uses on the connection that logged in.
    LoginConnection,
    AnyConnection,
}

/// This member's settings for logins and tokens.
#[derive(Clone, Debug, PartialEq)]
pub struct LoginSettings {
    pub token_lifetime: Duration,
    pub token_renewal: TokenRenewal,
    /// Whether the common name of a client certificate is accepted as the client's user name.
    pub common_names: bool,
    /// The hash of a second password for root, which only this member accepts. It lets an operator recover from a lost
    /// root password.
    pub recovery_hash: Option<crate::passwords::PasswordHash>,
}

impl Default for LoginSettings {
    fn default() -> Self {
        Self {
            token_lifetime: Duration::from_secs(300),
            token_renewal: TokenRenewal::LoginConnection,
            common_names: true,
            recovery_hash: None,
        }
    }
}
