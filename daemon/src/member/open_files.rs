//! Fits the limits on client connections and threads to the number of files that the process may open.

use api::Limits;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// File descriptors that clients may not use. They are for the log, snapshots, the peer port, DNS lookups, certificates
/// and the fixed threads, with a margin.
const RESERVED_FILES: usize = 96;
/// File descriptors per client thread: four for its event loop, and one for a connection that is moving between
/// threads.
const FILES_PER_THREAD: usize = 5;

/// Raises the soft limit on open files to the hard limit. Returns `limits` with fewer connections and threads if that
/// is needed to keep clients from using up the descriptors that the member itself needs.
pub fn reserve_files(limits: Limits) -> anyhow::Result<Limits> {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!(%error, "cannot raise the soft limit on open files to the hard limit, so it stays as it is");
    }
    let files = getrlimit(Resource::Nofile).current.and_then(|files| files.try_into().ok()).unwrap_or(usize::MAX);
    let fitted = fit(limits, files).ok_or_else(|| {
        anyhow::anyhow!(
            "the limit of {files} open files leaves none for client connections; raise the limit, for example with \
             `LimitNOFILE=` in the systemd unit"
        )
    })?;
    if fitted.connections < limits.connections {
        tracing::warn!(
            "the limit of {files} open files allows only {} client connections, although `max_connections` is {}; \
             raise the limit, for example with `LimitNOFILE=` in the systemd unit",
            fitted.connections,
            limits.connections
        );
    }
    Ok(fitted)
}

/// Lowers `limits` to fit into `files` descriptors. Returns `None` if not even one connection fits.
fn fit(limits: Limits, files: usize) -> Option<Limits> {
    let spare = files.checked_sub(RESERVED_FILES + metrics::MAX_CONNECTIONS)?;
    // Every value file stays open. A quota may be far above what the store will ever hold, so the files get at most a third.
    let spare = spare - storage::Layout::default().most_files(limits.quota_bytes).min(spare as u64 / 3) as usize;
    // Client threads may use at most about half of the descriptors that are not reserved.
    let limits = Limits { threads: limits.threads.min(spare / (2 * FILES_PER_THREAD)).max(1), ..limits };
    let connections = spare.checked_sub((limits.threads + limits.handshake_threads()) * FILES_PER_THREAD)?;
    (connections > 0).then_some(Limits { connections: limits.connections.min(connections), ..limits })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_and_threads_fit_beside_the_members_own_files() {
        let fitted =
            |threads, files| fit(Limits { threads, ..Limits::default() }, files).map(|it| (it.threads, it.connections));
        assert_eq!(fitted(2, 1 << 20), Some((2, 4096)));
        assert_eq!(fitted(2, 1024), Some((2, 583)));
        assert_eq!(fitted(256, 1024), Some((59, 228)));
        assert_eq!(fitted(2, 130), None);
    }
}
