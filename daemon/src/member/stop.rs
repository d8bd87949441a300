//! Turns the reason why a member stopped, or could not start, into an error that tells the operator what to do.

use std::path::Path;

use actors::{Node, StartError};
use protocol::{Level, StopReason};

use super::listen;
use crate::config::Config;

/// An error that a restart does not fix. The process exits with code 65, so that systemd leaves it stopped.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NeedsOperator(pub String);

/// Returns the error that the process exits with after the member has stopped for `reason`. Returns `None` for
/// [`StopReason::Renumbered`], which is not a failure: the cluster has assigned the member another id, and the member
/// restarts itself to use that id.
pub fn error_for(reason: StopReason, node: &Node, data_dir: &Path) -> Option<NeedsOperator> {
    let folder = data_dir.display();
    let message = match reason {
        StopReason::Renumbered => return None,
        StopReason::Removed => format!(
            "this member has been removed from the cluster. To use the machine again, empty {folder} and install the \
             files that `epiraft member add` writes"
        ),
        StopReason::Duplicate => String::from(
            "this process is a duplicate (a twin, in `status` and the metrics), and has stopped: the member is \
             running at its registered address too. To move a member, stop it first, and then run `epiraft member \
             update`",
        ),
        StopReason::Diverged(index) => format!(
            "this member's state differs from the majority's at entry {index}, so it has stopped serving. Keep a \
             copy of {folder} for a bug report, empty that folder, and start the member again: it will catch up from \
             its peers"
        ),
        StopReason::Conflict(peer, position) => {
            let peer = node.members().member(peer).map_or("a peer".to_owned(), |member| member.name.clone());
            format!(
                "this member's log conflicts with that of {peer} at entry {} of term {}, so this member has stopped. \
                 Some member has lost entries that it acknowledged, for example because its disk was rolled back to \
                 an older copy. {folder} is unchanged, and may hold writes that the other members have lost: back it \
                 up with `epiraft snapshot save --config`. Then either empty the folder to rejoin the other members, \
                 or restore the cluster from that backup",
                position.index, position.term
            )
        }
        StopReason::UnsupportedLevel(level) => format!(
            "the cluster is at feature level {level}, and this version supports up to {}; run a newer epiraft",
            Level::NEWEST
        ),
    };
    Some(NeedsOperator(message))
}

pub fn start_failure(config: &Config, error: StartError) -> anyhow::Error {
    match &error {
        StartError::Network(net::Error::Bind { address, cause }) => listen::bind_error(config, "peer", *address, cause),
        // A transient I/O error may go away with no operator's help, so use an exit code that makes the supervisor
        // retry.
        StartError::Folder { cause, .. } if cause.is_transient() => anyhow::anyhow!(
            "{error}. This error is no sign of damage to the data, so start the member again. If the error \
             persists, repair the disk, or give the member an empty data folder while a majority of the others \
             serves"
        ),
        StartError::Folder { path, cause: storage::Error::OtherCluster { found, expected } } => NeedsOperator(format!(
            "the data folder {} holds another cluster's data: it belongs to cluster {found:016x}, and the config file \
             is for cluster {expected:016x}. Do not change `cluster` to match. After a restore, move this folder \
             away, and put the `data` that `epiraft snapshot restore` wrote for this member in its place. Otherwise \
             check the paths of the config file and the data folder",
            path.display()
        ))
        .into(),
        StartError::Removed | StartError::Folder { .. } => NeedsOperator(error.to_string()).into(),
        _ => error.into(),
    }
}
