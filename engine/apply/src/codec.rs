//! Gives the consensus crate the little that it needs to know about commands, which are otherwise opaque bytes to it.

use kv::{Command, Tick};
use protocol::{CommandCodec, CommandKind};

/// Lets consensus recognize lease grants and renewals, and encode ticks of the lease clock.
pub const CODEC: CommandCodec = CommandCodec {
    kind: |command| match command {
        _ if Command::is_renewal(command) => CommandKind::Renewal,
        _ if Command::is_grant(command) => CommandKind::Grant,
        _ => CommandKind::Write,
    },
    tick: |follows, elapsed| Command::Tick(Tick { follows, elapsed }).encode(),
};
