//! The little that consensus must know about leases.
//!
//! The leases themselves are part of the replicated state. But their commands must not wait behind other writes, and
//! the leader drives their expiry, by appending *ticks* that advance a replicated lease clock.

use std::time::Duration;

use bytes::Bytes;

/// How a command is treated on its way into the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandKind {
    /// An ordinary write. The leader holds it back while too many bytes of the log are uncommitted, and refuses it
    /// under overload.
    Write,
    /// A command that creates a lease. The leader appends it ahead of the ordinary writes that it holds back, but
    /// refuses it under overload.
    Grant,
    /// A command that renews leases. The leader appends it ahead of the ordinary writes that it holds back, and still
    /// accepts it at a level of overload at which other commands are refused. The leader sends the result to the member
    /// that forwarded the command. Renewing twice is harmless, so the same renewal may be appended once in each term.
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
    /// Whether the last tick left work undone. One tick may start the TTL countdown of only so many leases, and may
    /// expire only so many.
    pub is_overdue: bool,
}
