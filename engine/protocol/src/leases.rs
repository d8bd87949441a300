//! The little that consensus must know about leases.
//!
//! The leases themselves are part of the replicated state. But their commands must not wait behind other writes, and
//! the leader drives their expiry, by appending *ticks* that advance a replicated lease clock.

use std::time::Duration;

use bytes::Bytes;

/// How a command is treated on its way into the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandKind {
    /// An ordinary write. It waits until the leader's window of uncommitted bytes has space for it, and it is refused
    /// under overload.
    Write,
    /// A command that creates a lease. It does not wait for the leader's window, but it is refused under overload.
    Grant,
    /// A command that renews leases. It does not wait for the leader's window, and it is still accepted at a level of
    /// overload at which other commands are refused. The leader sends its result to the member that forwarded it.
    /// Renewing twice is harmless, so the same renewal may be appended once in each term.
    Renewal,
}

/// The functions with which the host lets consensus classify commands and create ticks. Apart from these, consensus
/// treats a command as opaque bytes.
#[derive(Clone, Copy, Debug)]
pub struct CommandCodec {
    /// Classifies an encoded command.
    pub kind: fn(&[u8]) -> CommandKind,
    /// Encodes a tick that advances the lease clock by `elapsed`. The tick takes effect only if exactly `follows` ticks
    /// have taken effect before it.
    pub tick: fn(follows: u64, elapsed: Duration) -> Bytes,
}

/// The codec for a host that has no leases. It treats every command as an ordinary write.
impl Default for CommandCodec {
    fn default() -> Self {
        Self { kind: |_| CommandKind::Write, tick: |_, _| Bytes::new() }
    }
}

/// The state of the lease clock after all the entries that this member knows to be committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LeaseClock {
    /// The number of ticks that have taken effect.
    pub ticks: u64,
    /// Whether any lease exists. The leader appends no ticks while there is no lease and no grant of one is in flight.
    pub has_leases: bool,
    /// Whether the last tick left work undone, because it had more countdowns to start or more leases to expire than
    /// one tick may handle.
    pub is_overdue: bool,
}
