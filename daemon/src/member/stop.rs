//! Why a member will not run until an operator has acted, and what the operator should do.

use std::path::{Path, PathBuf};

use actors::{Ending, StartError};
use protocol::{Index, Level, Position};

#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error(transparent)]
    Start(StartError),
    #[error(
        "this member has been removed from the cluster. To use the machine again, empty {0} and give it a new \
         folder from `epiraft member add`"
    )]
    Removed(PathBuf),
    #[error(
        "this member's state differs from the majority's at entry {0}, so it has stopped serving. Keep a copy of \
         {1} for a bug report, empty that folder, and start the member again: it will catch up from its peers"
    )]
    Diverged(Index, PathBuf),
    #[error(
        "this member's log conflicts with that of {peer} at entry {} of term {}, so some member has forgotten what it \
         acknowledged, as when a disk is put back from an older copy. {folder} is kept, and may hold writes that the \
         others have lost: save it with `epiraft snapshot save --config`. Then either empty it to rejoin them, or \
         restore that backup",
        position.index,
        position.term
    )]
    Conflict { peer: String, position: Position, folder: PathBuf },
    #[error(
        "the cluster is at feature level {0}, and this version supports up to {newest}; run a newer epiraft",
        newest = Level::NEWEST
    )]
    Level(Level),
    #[error(
        "this process is a twin: the member is running at its address on record too. To move a member, stop it \
         first, and run `epiraft member update`"
    )]
    Duplicate,
    #[error(
        "{configured} holds this member's data, but --data-dir names {given}, which holds none. \
         Move the files there, or delete them if the member should start empty"
    )]
    DataLeftBehind { configured: PathBuf, given: PathBuf },
}

impl Halt {
    /// `None` for an ending that a new start mends.
    pub fn of(ending: Ending, node: &actors::Node, folder: &Path) -> Option<Self> {
        let folder = folder.to_owned();
        Some(match ending {
            Ending::Renumbered => return None,
            Ending::Removed => Self::Removed(folder),
            Ending::Duplicate => Self::Duplicate,
            Ending::Halted(protocol::Halt::Diverged(index)) => Self::Diverged(index, folder),
            Ending::Halted(protocol::Halt::Level(level)) => Self::Level(level),
            Ending::Halted(protocol::Halt::Conflict(peer, position)) => {
                let peer = node.members().member(peer).map_or("a peer".to_owned(), |member| member.name.clone());
                Self::Conflict { peer, position, folder }
            }
        })
    }
}
