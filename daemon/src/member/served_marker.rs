//! The served marker: a file which records that this member has been part of a cluster.
//!
//! A member that finds the marker never founds a cluster. The file lies outside the data folder, so it still exists
//! after that folder has been emptied or lost.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::Context;

use crate::config::{Config, state_folders};

const CONTENT: &str = "This member has been in a cluster, so it will not found one from an empty data folder.\n";
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The paths where the marker may be, in order of preference.
pub struct ServedMarker(Vec<PathBuf>);

impl ServedMarker {
    /// Lists the paths where the marker may be: in the second of the systemd unit's state folders, beside the config
    /// file, and beside the data folder. The first state folder is the data folder. The unit provides a second one
    /// because the config folder is read-only under systemd.
    pub fn of(config: &Config) -> Self {
        let parents = [&config.path, &config.data_dir]
            .into_iter()
            .filter_map(|path| Some(std::path::absolute(path).ok()?.parent()?.to_owned()));
        let name = format!("served-{:016x}-{}", config.cluster, config.name);
        let mut paths: Vec<_> = state_folders().skip(1).chain(parents).map(|folder| folder.join(&name)).collect();
        paths.dedup();
        Self(paths)
    }

    /// Returns the paths of the marker files that exist, joined for use in a message, or `None` if there are none.
    ///
    /// A transient I/O error is returned and not ignored, because a member that overlooked its marker could found a
    /// second cluster.
    pub fn find(&self) -> anyhow::Result<Option<String>> {
        let mut found = Vec::new();
        for path in &self.0 {
            match path.metadata() {
                Ok(_) => found.push(path.display().to_string()),
                Err(cause) if storage::is_transient(&cause) => {
                    return Err(cause).with_context(|| format!("cannot look for {}", path.display()));
                }
                Err(_) => {}
            }
        }
        Ok((!found.is_empty()).then(|| found.join(" and ")))
    }

    /// Writes the marker to the first path that works. If none does, this logs a warning, and retries on a background
    /// thread if the failure may be transient.
    ///
    /// The member keeps running without a marker. The risk is small, because it could found a second cluster only if
    /// every other founding member agreed to that too.
    pub fn write_or_retry(self) {
        let Err(failures) = self.write_anywhere() else { return };
        let causes = Vec::from_iter(failures.iter().map(|(path, cause)| format!("{}: {cause}", path.display())));
        tracing::warn!(
            "cannot mark this member as having served in a cluster, because the marker file cannot be written ({}). \
             Put `joining = true` at the top of its config file, or the member may found a second cluster if its data \
             folder is emptied",
            causes.join("; ")
        );
        // A read-only file system is not worth a retry, because the config folder is often read-only on purpose.
        let may_pass =
            |cause: &io::Error| storage::is_transient(cause) && cause.kind() != io::ErrorKind::ReadOnlyFilesystem;
        if failures.iter().any(|(_, cause)| may_pass(cause)) {
            // If the thread cannot be spawned, the operator has been warned already, and the member tries to write the
            // marker again at its next start.
            let _ = thread::Builder::new().name("served-marker".to_owned()).spawn(move || {
                while self.write_anywhere().is_err() {
                    thread::sleep(RETRY_INTERVAL);
                }
                tracing::info!(
                    "wrote the marker file after retrying, so this member will not found a second cluster if its data \
                     folder is emptied; the earlier warning about that file needs no action"
                );
            });
        }
    }

    fn write_anywhere(&self) -> Result<(), Vec<(PathBuf, io::Error)>> {
        let mut failures = Vec::new();
        for path in &self.0 {
            match write(path) {
                Ok(()) => return Ok(()),
                Err(cause) => failures.push((path.clone(), cause)),
            }
        }
        Err(failures)
    }
}

/// Creates the marker file durably. Only its existence matters; its content is for people. If the file exists already,
/// this syncs its folder again, because the attempt that created the file may have failed before that sync.
fn write(path: &Path) -> io::Result<()> {
    let sync_folder = || path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all());
    if path.try_exists()? {
        return sync_folder().or_else(|cause| if storage::is_transient(&cause) { Err(cause) } else { Ok(()) });
    }
    let mut file = File::create(path)?;
    file.write_all(CONTENT.as_bytes()).and_then(|()| file.sync_all()).map_err(storage::on_open_file)?;
    sync_folder()
}
