//! The mark that a member's files have served. It lies outside the data folder, and so outlives an emptied one.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::config::{Config, state_folders};

const CONTENT: &str = "This member has been in a cluster, so it will not found one from an empty data folder.\n";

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

    /// The files that bear it, as a list for people.
    pub fn found(&self) -> Option<String> {
        let found: Vec<_> = self.0.iter().filter(|path| path.exists()).map(|path| path.display().to_string()).collect();
        (!found.is_empty()).then(|| found.join(" and "))
    }

    /// A member with nowhere to put it runs all the same: a founding still needs every other founder's consent.
    pub fn make(self) {
        let mut failures = Vec::new();
        for path in &self.0 {
            match write(path) {
                Ok(()) => return,
                Err(cause) => failures.push(format!("{}: {cause}", path.display())),
            }
        }
        tracing::warn!(
            "cannot mark this member as having served ({}). Put `joining = true` at the top of its config file, or it \
             may found a second cluster if its data folder is emptied",
            failures.join("; ")
        );
    }
}

fn write(path: &Path) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    fs::write(path, CONTENT)?;
    File::open(path)?.sync_all()?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
