//! Fits the limits on client connections and threads to the number of files that the process may open.

use api::Limits;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For the log, snapshots, the peer port, name lookups, certificates and the fixed threads, with room to spare.
const RESERVED_FILES: usize = 96;
/// An event loop takes four, and a connection one more while it changes threads.
const FILES_PER_THREAD: usize = 5;

/// Raises the limit on open files as far as it goes, and lowers `max_connections` until the member's own files fit.
pub fn reserve_files(limits: Limits) -> anyhow::Result<Limits> {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    let files = getrlimit(Resource::Nofile).current.and_then(|files| files.try_into().ok()).unwrap_or(usize::MAX);
    let fitted = fit(limits, files).ok_or_else(|| {
        anyhow::anyhow!("the limit of {files} open files leaves none for clients; raise it, as with `LimitNOFILE=`")
    })?;
    if fitted.connections < limits.connections {
        tracing::warn!(
            "the limit of {files} open files leaves room for {} client connections, and `max_connections` is {}; \
             raise it, as with `LimitNOFILE=`",
            fitted.connections,
            limits.connections
        );
    }
    Ok(fitted)
}

fn fit(limits: Limits, files: usize) -> Option<Limits> {
    let spare = files.checked_sub(RESERVED_FILES + metrics::MAX_CONNECTIONS)?;
    // Threads get no more than about half of what is left.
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
        assert_eq!(fitted(2, 1024), Some((2, 881)));
        assert_eq!(fitted(256, 1024), Some((89, 336)));
        assert_eq!(fitted(2, 130), None);
    }
}
