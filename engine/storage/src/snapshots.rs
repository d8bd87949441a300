//! The snapshot files of a data folder: saving, serving, receiving and loading them.

use std::io::{self, Read, Write};
use std::sync::Arc;

use protocol::message::Chunk;
use protocol::{
    Effect, EntryIdentity, Index, Membership, Message, Snapshot, SnapshotHeader, SnapshotOutcome, SnapshotTask, relay,
    replication,
};

use crate::error::if_usable;
use crate::{Disk, Error, snapshot};

/// The names of the temporary files for a snapshot that is being saved or received. Recovery deletes them.
pub(crate) const DRAFTS: [&str; 2] = [SAVING, INCOMING];
const SAVING: &str = "saving";
const INCOMING: &str = "incoming";

/// A snapshot file is synced each time it grows by this much, so that a sync of the log never waits behind the
/// write-back of a whole snapshot.
const SYNC_EVERY_BYTES: u64 = 4 << 20;

fn name(index: Index) -> String {
    format!("{:016x}.snap", index.0)
}

/// Parses a snapshot's last index from its file name. It returns `None` for any other file.
pub(crate) fn index(name: &str) -> Option<Index> {
    u64::from_str_radix(name.strip_suffix(".snap")?, 16).ok().map(Index).filter(|&index| self::name(index) == name)
}

/// Adapts a file on a [`Disk`] to sequential `Read` and `Write`.
struct Cursor<'a, D> {
    disk: &'a mut D,
    file: &'a str,
    offset: u64,
}

impl<D: Disk> Read for Cursor<'_, D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.disk.read_at(self.file, self.offset, buffer)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl<D: Disk> Write for Cursor<'_, D> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.disk.write(self.file, self.offset, data)?;
        let before = self.offset;
        self.offset += data.len() as u64;
        if before / SYNC_EVERY_BYTES != self.offset / SYNC_EVERY_BYTES {
            self.disk.sync(self.file)?;
            self.disk.uncache(self.file);
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Access to the snapshot files of a data folder. One instance may save a snapshot while another sends and receives.
#[derive(Debug)]
pub struct Snapshots<D>(pub D);

/// The result of a [`SnapshotTask`].
pub struct Performed<S> {
    /// The input to deliver to Relay or Replication as a result of the task.
    pub effect: Effect,
    /// The store's state from a received snapshot, if this task stored that snapshot's last chunk. The caller keeps the
    /// state until [`protocol::Output::Restore`] asks for it.
    pub state: Option<S>,
    /// The error to log, if the task failed.
    pub error: Option<Error>,
}

impl<D: Disk> Snapshots<D> {
    /// Performs one step of a snapshot transfer: reads a chunk to send to a peer, or stores a chunk that was received.
    /// After the last chunk it checks the snapshot, and decodes its state with `load`.
    pub fn perform<S>(
        &mut self,
        task: SnapshotTask,
        chunk_bytes: usize,
        load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
    ) -> Performed<S> {
        let (outcome, state, error) = match task {
            SnapshotTask::Send { to, term, position, size, offset } => {
                let (data, error) = match self.read_chunk(position.index, offset, chunk_bytes) {
                    Ok(chunk) => (chunk, None),
                    Err(error) => (Vec::new(), Some(error.into())),
                };
                let message = Message::Chunk(Chunk { term, position, size, offset, data: data.into(), has_log: false });
                let effect = Effect::Relay(relay::Input::Send { to: vec![to], message });
                return Performed { effect, state: None, error };
            }
            SnapshotTask::Store { offset, data, last, committed } => match self.receive(offset, &data) {
                Ok(length) if !last => (SnapshotOutcome::Stored(length), None, None),
                stored => match stored.map_err(Error::from).and_then(|_| self.accept(committed, load)) {
                    Ok(Some((snapshot, state))) => (SnapshotOutcome::Received(snapshot), Some(state), None),
                    Ok(None) => (SnapshotOutcome::Contradicts(committed.position), None, None),
                    Err(error) => {
                        let is_corrupt = matches!(error, Error::Damaged { .. });
                        (SnapshotOutcome::NotReceived { is_corrupt }, None, Some(error))
                    }
                },
            },
        };
        Performed { effect: Effect::Replication(replication::Input::Snapshot(outcome)), state, error }
    }

    /// Writes and syncs a snapshot, and removes the older ones.
    pub fn save(
        &mut self,
        head: SnapshotHeader,
        save: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<Snapshot> {
        self.or_discard(SAVING, |this| {
            this.0.create(SAVING)?;
            let mut cursor = Cursor { disk: &mut this.0, file: SAVING, offset: 0 };
            snapshot::write(&mut cursor, &head, save)?;
            let size = cursor.offset;
            this.install(SAVING, Snapshot { head, size })
        })
    }

    /// Reads up to `length` bytes at `offset` from the snapshot whose last index is `index`.
    fn read_chunk(&mut self, index: Index, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut chunk = Vec::with_capacity(length);
        let read = Cursor { disk: &mut self.0, file: &name(index), offset }.take(length as u64).read_to_end(&mut chunk);
        // Close the file. If it stayed open, its disk space would not be freed when a newer snapshot removes it.
        self.0.close();
        read.map(|_| chunk)
    }

    /// Writes a received chunk to the temporary file, and returns the file's new length. A chunk at offset 0 starts the
    /// file again.
    fn receive(&mut self, offset: u64, data: &[u8]) -> io::Result<u64> {
        self.or_discard(INCOMING, |this| {
            if offset == 0 {
                this.0.create(INCOMING)?;
            }
            Cursor { disk: &mut this.0, file: INCOMING, offset }.write_all(data)?;
            Ok(offset + data.len() as u64)
        })
    }

    /// Checks and loads the received file, and makes it this member's snapshot.
    ///
    /// If the snapshot contradicts what this member has committed, it is deleted and `None` is returned, because this
    /// member's own files may then hold the only copy of acknowledged writes.
    fn accept<S>(
        &mut self,
        committed: EntryIdentity,
        load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
    ) -> Result<Option<(Snapshot, S)>, Error> {
        self.or_discard(INCOMING, |this| {
            let (snapshot, state) = this.load(INCOMING, load)?;
            if snapshot.head.contradicts(committed) {
                this.0.remove(INCOMING)?;
                return Ok(None);
            }
            Ok(Some((this.install(INCOMING, snapshot)?, state)))
        })
    }

    /// Returns the membership from the header of each snapshot file, skipping headers that are damaged.
    pub(crate) fn memberships(&mut self) -> io::Result<Vec<Arc<Membership>>> {
        let mut found = Vec::new();
        for file in self.0.list()?.iter().filter(|file| index(file).is_some()) {
            let head = if_usable(snapshot::read_head(file, Cursor { disk: &mut self.0, file, offset: 0 }))?;
            found.extend(head.and_then(|head| head.membership));
        }
        Ok(found)
    }

    pub(crate) fn load_newest<S>(
        &mut self,
        load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
    ) -> Result<Option<(Snapshot, S)>, Error> {
        let newest = self.0.list()?.iter().filter_map(|name| index(name)).max();
        newest.map(|newest| self.load(&name(newest), load)).transpose()
    }

    fn load<S>(
        &mut self,
        file: &str,
        load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
    ) -> Result<(Snapshot, S), Error> {
        let mut cursor = Cursor { disk: &mut self.0, file, offset: 0 };
        let (head, state) = snapshot::read(file, &mut cursor, load)?;
        Ok((Snapshot { head, size: cursor.offset }, state))
    }

    /// Makes a complete temporary file the current snapshot, durably, and removes the older snapshots.
    fn install(&mut self, draft: &str, snapshot: Snapshot) -> io::Result<Snapshot> {
        let kept = snapshot.head.position.index;
        self.0.sync(draft)?;
        self.0.rename(draft, &name(kept))?;
        self.0.sync_folder()?;
        // Ignore errors here. The new snapshot is durable and the previous one may be gone, so the caller must not
        // think that installing failed. The next snapshot removes any files that are left.
        let _ = self.0.remove_where(|name| index(name).is_some_and(|index| index < kept));
        Ok(snapshot)
    }

    /// Runs `work`. If `work` fails, this deletes the temporary file `draft`, so that a half-written snapshot does not
    /// take disk space that the log needs.
    fn or_discard<T, E>(&mut self, draft: &str, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        // If the removal fails too, the next attempt overwrites the file, or the next start deletes it.
        work(self).inspect_err(|_| drop(self.0.remove(draft)))
    }
}
