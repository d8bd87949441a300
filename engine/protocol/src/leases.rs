//! What consensus knows of leases. The leases themselves are in the replicated state, but their commands must not wait
//! behind other writes, and the leader keeps their time.

use std::time::Duration;

use bytes::Bytes;

/// How a command is treated on its way into the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandKind {
    /// It waits for room in the leader's window, and is refused under overload.
    Write,
    /// It makes a lease. It does not wait for the window, and is refused under overload.
    Grant,
    /// It renews leases. It does not wait for the window, it is taken under an overload that has others refused, and
    /// the leader tells its outcome. A repeat is harmless, so it may be in the log once for each term.
    Renewal,
}

/// The host's encoding of commands, which consensus otherwise treats as plain bytes.
#[derive(Clone, Copy, Debug)]
pub struct CommandCodec {
    pub kind: fn(&[u8]) -> CommandKind,
    /// Encodes a tick that advances the lease clock by `elapsed`. It counts only if exactly `follows` ticks have.
    pub tick: fn(follows: u64, elapsed: Duration) -> Bytes,
}

/// For a host that has no leases.
impl Default for CommandCodec {
    fn default() -> Self {
        Self { kind: |_| CommandKind::Write, tick: |_, _| Bytes::new() }
    }
}

/// The state of the leases after all that a member knows to be committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LeaseClock {
    /// How many ticks have counted.
    pub ticks: u64,
    pub has_leases: bool,
    /// The last tick had more countdowns to start, or more leases to expire, than one tick may.
    pub is_overdue: bool,
}
