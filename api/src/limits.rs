//! Every bound on what clients can make a member hold or wait for.

use std::time::Duration;

const MEBIBYTE: usize = 1024 * 1024;

/// etcd's limit on a write.
pub const REQUEST_BYTES: usize = 3 * MEBIBYTE / 2;
/// Above `REQUEST_BYTES`, so that a write slightly too large is read, and gets the error that clients know.
pub(crate) const GRPC_MESSAGE_BYTES: usize = 2 * MEBIBYTE;
/// Room for `GRPC_MESSAGE_BYTES` in base64.
pub(crate) const JSON_BODY_BYTES: usize = 3 * MEBIBYTE;
pub(crate) const HEADER_BYTES: usize = 16 * 1024;
/// Over all requests that are still arriving.
pub(crate) const ARRIVING_BYTES: usize = 256 * MEBIBYTE;

pub(crate) const CONNECTIONS: usize = 4096;
pub(crate) const STREAMS_PER_CONNECTION: u32 = 4096;
pub(crate) const REQUESTS_IN_PROGRESS: usize = 16_384;

/// A read that visits more keys than this leaves the serving thread, and does not hold the store's lock.
pub(crate) const INLINE_SCAN_KEYS: usize = 256;
pub(crate) const RUNNING_SCANS: usize = 4;

/// Each holds an old state in memory.
pub(crate) const RUNNING_BACKUPS: usize = 2;
pub(crate) const BACKUP_BARRIER_DEADLINE: Duration = Duration::from_secs(3);
/// With this, the largest membership fits in a peer handshake.
pub(crate) const ZONE_BYTES: usize = 255;

/// For the TLS handshake, or for the first byte where there is none.
pub(crate) const GREETING_DEADLINE: Duration = Duration::from_secs(10);
/// Far above the node's own time-out. It frees what a client holds by sending its request slowly.
pub(crate) const REQUEST_DEADLINE: Duration = Duration::from_secs(30);
/// After this much silence an HTTP/1.1 connection is closed, and an HTTP/2 one is pinged.
pub(crate) const IDLE: Duration = Duration::from_secs(120);
