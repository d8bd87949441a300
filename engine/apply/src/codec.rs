//! The little that consensus is told of the store's commands.

use kv::{Command, Tick};
use protocol::{CommandCodec, CommandKind};

pub const CODEC: CommandCodec = CommandCodec {
    kind: |command| match command {
        _ if Command::is_renewal(command) => CommandKind::Renewal,
        _ if Command::is_grant(command) => CommandKind::Grant,
        _ => CommandKind::Write,
    },
    tick: |follows, elapsed| Command::Tick(Tick { follows, elapsed }).encode(),
};
