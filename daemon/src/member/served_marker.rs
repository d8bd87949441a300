//! The mark that a member's files have served. It lies outside the data folder, and so outlives an emptied one.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::Context;

use crate::config::{Config, state_folders};

const CONTENT: &str = "This member has been in a cluster, so it will not found one from an empty data folder.\n";
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The places where the mark may be, the best first.
pub struct Mark(Vec<PathBuf>);

impl Mark {
    /// Under systemd the config folder is read-only, and the unit gives the mark a second state folder.
    pub fn of(config: &Config) -> Self {
        let parents = [&config.path, &config.data_dir]
            .into_iter()
            .filter_map(|path| Some(std::path::absolute(path).ok()?.parent()?.to_owned()));
        let name = format!("served-{:016x}-{}", config.cluster, config.name);
        let mut places: Vec<_> = state_folders().skip(1).chain(parents).map(|folder| folder.join(&name)).collect();
        places.dedup();
        Self(places)
    }

    /// The files that bear the mark, as a list for people. A place that cannot be examined just now is an error,
    /// because a member that overlooked its mark could found a second cluster.
    pub fn found(&self) -> anyhow::Result<Option<String>> {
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

    /// A member with nowhere to put the mark runs all the same: a founding still needs every other founder's consent.
    /// While a failure may be transient, a thread keeps trying.
    pub fn make(self) {
        let Err(failures) = self.write_anywhere() else { return };
        let causes = Vec::from_iter(failures.iter().map(|(path, cause)| format!("{}: {cause}", path.display())));
        tracing::warn!(
            "cannot mark this member as having served ({}). Put `joining = true` at the top of its config file, or it \
             may found a second cluster if its data folder is emptied",
            causes.join("; ")
        );
        // The config folder is often read-only on purpose.
        let may_end =
            |cause: &io::Error| storage::is_transient(cause) && cause.kind() != io::ErrorKind::ReadOnlyFilesystem;
        if failures.iter().any(|(_, cause)| may_end(cause)) {
            // If no thread can start, the warning stands, and the member's next start tries again.
            let _ = thread::Builder::new().name("mark".to_owned()).spawn(move || {
                while self.write_anywhere().is_err() {
                    thread::sleep(RETRY_INTERVAL);
                }
                tracing::info!("this member is now marked as having served");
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

/// The mark is the existence of the file, and its content is only for people. If the file exists, this syncs its folder
/// again, because the attempt that made the file may have failed before that sync.
fn write(path: &Path) -> io::Result<()> {
    let sync_folder = || path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all());
    if path.try_exists()? {
        return sync_folder().or_else(|cause| if storage::is_transient(&cause) { Err(cause) } else { Ok(()) });
    }
    let mut file = File::create(path)?;
    file.write_all(CONTENT.as_bytes()).and_then(|()| file.sync_all()).map_err(storage::on_open_file)?;
    sync_folder()
}
