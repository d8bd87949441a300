//! The snapshot files of a data folder: loading the newest snapshot, and putting a new one in its place.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::{Arc, Weak};

use kv::{Store, ValueFile, Values};
use parking_lot::Mutex;
use protocol::{Index, Membership, Snapshot, SnapshotFormat, SnapshotHeader};

use crate::cursor::Cursor;
use crate::error::if_usable;
use crate::manifest::{FileEntry, Manifest};
use crate::{Disk, Error, snapshot, value_file};

/// The name of the temporary file for a snapshot or a value file that is being saved.
pub(crate) const SAVING: &str = "saving";
/// The start of the names of the temporary files for a snapshot that is being received.
pub(crate) const INCOMING: &str = "incoming";

/// Whether a file is one of the temporary files, which recovery deletes.
pub(crate) fn is_draft(name: &str) -> bool {
    name == SAVING || name.starts_with(INCOMING)
}

pub(crate) fn name(index: Index) -> String {
    format!("{:016x}.snap", index.0)
}

/// Parses a snapshot's last index from its file name. It returns `None` for any other file.
pub(crate) fn index(name: &str) -> Option<Index> {
    u64::from_str_radix(name.strip_suffix(".snap")?, 16).ok().map(Index).filter(|&index| self::name(index) == name)
}

/// The value files that are known to be in the folder, by id. Each has its open handle, for as long as anything uses
/// that handle, and the `dead_since` of the manifest that it came with.
pub(crate) type Installed = BTreeMap<u64, (Weak<ValueFile>, u64)>;

/// A snapshot that has been read and checked.
pub(crate) struct Loaded {
    pub snapshot: Snapshot,
    pub state: Store,
    pub files: Vec<(FileEntry, Arc<ValueFile>)>,
}

/// Access to the snapshot files of a data folder. One clone may save a snapshot while another sends and receives.
#[derive(Clone, Debug)]
pub struct Snapshots<D> {
    pub(crate) disk: D,
    /// The lock is held while a snapshot is put in place, and while files are deleted. One thread therefore never
    /// deletes the value files of a snapshot that the other is about to install.
    pub(crate) installed: Arc<Mutex<Installed>>,
    values: Arc<Values>,
}

impl<D: Disk> Snapshots<D> {
    /// `cache_bytes` limits the memory for values that have been read from disk.
    pub fn new(disk: D, cache_bytes: usize) -> Self {
        Self { disk, installed: Arc::default(), values: Values::new(cache_bytes) }
    }

    pub fn values(&self) -> &Arc<Values> {
        &self.values
    }

    /// Opens the value file with this id and number of rows, which at present has the name `name`.
    pub(crate) fn open_values(&mut self, name: &str, id: u64, rows: u32) -> io::Result<Arc<ValueFile>> {
        let (reader, bytes) = self.disk.open(name)?;
        Ok(Arc::new(ValueFile { id, bytes, rows, reader, values: self.values.clone() }))
    }

    /// Writes and syncs a `.snap` file. If no newer snapshot has arrived meanwhile, it then removes the older snapshots
    /// and each value file that `is_needed` rejects.
    pub fn save(
        &mut self,
        (head, format): (SnapshotHeader, SnapshotFormat),
        save: impl FnOnce(&mut dyn Write) -> io::Result<()>,
        is_needed: impl Fn(u64) -> bool,
    ) -> io::Result<Snapshot> {
        self.or_discard(SAVING, |this| {
            this.disk.create(SAVING)?;
            let mut cursor = Cursor::new(&mut this.disk, SAVING, 0);
            snapshot::write_as(format, &mut cursor, &head, save)?;
            let (size, index, installed) = (cursor.offset, head.position.index, this.installed.clone());
            this.disk.sync(SAVING)?;
            let mut installed = installed.lock();
            this.install(SAVING, index)?;
            // Errors are ignored here for the same reason as in `install`.
            if this.newest().is_ok_and(|newest| newest == Some(index)) {
                installed.retain(|&id, _| is_needed(id));
                let _ = this.disk.remove_where(|name| value_file::id(name).is_some_and(|id| !is_needed(id)));
            }
            Ok(Snapshot { head, size, format })
        })
    }

    /// Makes a complete and synced temporary file the snapshot of `index`, durably, and removes the older snapshots.
    pub(crate) fn install(&mut self, draft: &str, index: Index) -> io::Result<()> {
        self.disk.rename(draft, &name(index))?;
        self.disk.sync_folder()?;
        // Ignore errors here. The new snapshot is durable and the previous one may be gone, so the caller must not
        // think that installing failed. The next snapshot removes any files that are left.
        let _ = self.disk.remove_where(|name| self::index(name).is_some_and(|older| older < index));
        Ok(())
    }

    /// Returns the membership from the header of each snapshot file, skipping headers that are damaged.
    pub(crate) fn memberships(&mut self) -> io::Result<Vec<Arc<Membership>>> {
        let mut found = Vec::new();
        for file in self.disk.list()?.iter().filter(|file| index(file).is_some()) {
            let head = if_usable(snapshot::read_head(file, Cursor::new(&mut self.disk, file, 0)))?;
            found.extend(head.and_then(|(head, _)| head.membership));
        }
        Ok(found)
    }

    pub(crate) fn newest(&mut self) -> io::Result<Option<Index>> {
        Ok(self.disk.list()?.iter().filter_map(|name| index(name)).max())
    }

    /// Reads the newest `.snap` file back from the disk, and checks its checksums.
    pub(crate) fn check_newest(&mut self) -> Result<(), Error> {
        let installed = self.installed.clone();
        let _installing = installed.lock();
        let file = name(self.newest()?.ok_or_else(|| Error::damaged("*.snap", "it is missing"))?);
        self.disk.close();
        self.disk.uncache(&file);
        let checked = snapshot::read_any(&file, Cursor::new(&mut self.disk, &file, 0), |_, state| {
            io::copy(state, &mut io::sink())
        });
        self.disk.close();
        checked.map(drop)
    }

    pub(crate) fn load_newest(&mut self) -> Result<Option<(Snapshot, Store)>, Error> {
        let Some(newest) = self.newest()? else { return Ok(None) };
        let Loaded { snapshot, state, files } = self.load(&name(newest), value_file::name)?;
        register(&mut self.installed.lock(), &files);
        Ok(Some((snapshot, state)))
    }

    /// Reads a snapshot and builds its store. `name_of` gives the present name of a value file.
    pub(crate) fn load(&mut self, file: &str, name_of: fn(u64) -> String) -> Result<Loaded, Error> {
        enum Content {
            State(Box<Store>),
            Manifest(Manifest),
        }
        let mut cursor = Cursor::new(&mut self.disk, file, 0);
        let (head, (format, content)) = snapshot::read_any(file, &mut cursor, |format, input| match format {
            SnapshotFormat::Whole => Ok((format, Content::State(Store::load(input)?.into()))),
            SnapshotFormat::Checkpoint => Ok((format, Content::Manifest(Manifest::read(input)?))),
        })?;
        let snapshot = Snapshot { head, size: cursor.offset, format };
        let manifest = match content {
            Content::State(state) => return Ok(Loaded { snapshot, state: *state, files: Vec::new() }),
            Content::Manifest(manifest) => manifest,
        };
        let (mut names, mut files) = (self.disk.list()?, Vec::new());
        names.sort_unstable();
        for entry in &manifest.files {
            let name = name_of(entry.id);
            if names.binary_search(&name).is_err() {
                return Err(Error::damaged(&name, "it is missing"));
            }
            let file = self.open_values(&name, entry.id, entry.rows)?;
            if file.bytes != entry.bytes {
                return Err(Error::damaged(&name, format_args!("it has {} bytes, not {}", file.bytes, entry.bytes)));
            }
            files.push(file);
        }
        let state = manifest.load(file, &files)?;
        Ok(Loaded { snapshot, state, files: manifest.files.into_iter().zip(files).collect() })
    }

    /// Runs `work`. If `work` fails, this deletes the temporary file `draft`, so that a half-written file does not take
    /// disk space that the log needs.
    pub(crate) fn or_discard<T, E>(
        &mut self,
        draft: &str,
        work: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        // If the removal fails too, the next attempt overwrites the file, or the next start deletes it.
        work(self).inspect_err(|_| drop(self.disk.remove(draft)))
    }
}

/// Notes that the value files of a loaded snapshot are in the folder.
pub(crate) fn register(installed: &mut Installed, files: &[(FileEntry, Arc<ValueFile>)]) {
    installed.extend(files.iter().map(|(entry, file)| (entry.id, (Arc::downgrade(file), entry.dead_since))));
}
