//! The snapshot files of a data folder: saving, serving, receiving and loading them.

use std::io::{self, Read, Write};
use std::sync::Arc;

use protocol::message::Chunk;
use protocol::{
    Anchor, Effect, Index, Membership, Message, Snapshot, SnapshotHead, SnapshotNews, SnapshotTask, relay, replication,
};

use crate::error::if_usable;
use crate::{Disk, Error, snapshot};

/// Files that are not yet snapshots.
pub(crate) const DRAFTS: [&str; 2] = [SAVING, INCOMING];
const SAVING: &str = "saving";
const INCOMING: &str = "incoming";

/// A large file is synced as it grows, so that the log's syncs never queue behind all of it at once.
const SYNC_EVERY_BYTES: u64 = 4 << 20;

fn name(index: Index) -> String {
    format!("{:016x}.snap", index.0)
}

pub(crate) fn index(name: &str) -> Option<Index> {
    u64::from_str_radix(name.strip_suffix(".snap")?, 16).ok().map(Index).filter(|&index| self::name(index) == name)
}

/// A place in a file.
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

/// One handle may save while another serves and receives.
#[derive(Debug)]
pub struct Snapshots<D>(pub D);

/// What came of a task.
pub struct Performed<S> {
    /// For the machines.
    pub effect: Effect,
    /// That of a snapshot that is now whole. The host keeps it for [`Effect::Restore`].
    pub state: Option<S>,
    pub error: Option<Error>,
}

impl<D: Disk> Snapshots<D> {
    /// Does one step of a transfer.
    pub fn perform<S>(
        &mut self,
        task: SnapshotTask,
        piece_bytes: usize,
        load: impl FnOnce(&mut dyn Read) -> io::Result<S>,
    ) -> Performed<S> {
        let (news, state, error) = match task {
            SnapshotTask::Send { to, term, position, size, offset } => {
                let (data, error) = match self.piece(position.index, offset, piece_bytes) {
                    Ok(piece) => (piece, None),
                    Err(error) => (Vec::new(), Some(error.into())),
                };
                let message = Message::Chunk(Chunk { term, position, size, offset, data: data.into(), has_log: false });
                return Performed {
                    effect: Effect::Relay(relay::Input::Send { to: vec![to], message }),
                    state: None,
                    error,
                };
            }
            SnapshotTask::Store { offset, data, last, committed } => match self.receive(offset, &data) {
                Ok(length) if !last => (SnapshotNews::Stored(length), None, None),
                stored => match stored.map_err(Error::from).and_then(|_| self.accept(committed, load)) {
                    Ok(Some((snapshot, state))) => (SnapshotNews::Received(snapshot), Some(state), None),
                    Ok(None) => (SnapshotNews::Contradicts(committed.position), None, None),
                    Err(error) => (
                        SnapshotNews::NotReceived { spoiled: matches!(error, Error::Damaged { .. }) },
                        None,
                        Some(error),
                    ),
                },
            },
        };
        Performed { effect: Effect::Replication(replication::Input::Snapshot(news)), state, error }
    }

    /// Writes and syncs a snapshot, and removes the older ones.
    pub fn save(
        &mut self,
        head: SnapshotHead,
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

    /// Up to `length` bytes of the snapshot at an index.
    fn piece(&mut self, index: Index, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut piece = Vec::with_capacity(length);
        let read = Cursor { disk: &mut self.0, file: &name(index), offset }.take(length as u64).read_to_end(&mut piece);
        // An open file would keep its space after it is removed.
        self.0.close();
        read.map(|_| piece)
    }

    /// Adds to the incoming file, and returns its length.
    fn receive(&mut self, offset: u64, data: &[u8]) -> io::Result<u64> {
        self.or_discard(INCOMING, |this| {
            if offset == 0 {
                this.0.create(INCOMING)?;
            }
            Cursor { disk: &mut this.0, file: INCOMING, offset }.write_all(data)?;
            Ok(offset + data.len() as u64)
        })
    }

    /// Checks and loads the incoming file, and makes it this member's snapshot, unless it contradicts what this member
    /// has committed. Its own files may then hold the only copy of acknowledged writes.
    fn accept<S>(
        &mut self,
        committed: Anchor,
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

    /// The memberships in those snapshot heads that pass their checks.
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
        self.0
            .list()?
            .iter()
            .filter_map(|name| index(name))
            .max()
            .map(|newest| self.load(&name(newest), load))
            .transpose()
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

    fn install(&mut self, draft: &str, snapshot: Snapshot) -> io::Result<Snapshot> {
        let kept = snapshot.head.position.index;
        self.0.sync(draft)?;
        self.0.rename(draft, &name(kept))?;
        self.0.sync_folder()?;
        // The new snapshot is durable and the previous one may be gone, so a failure here must not be reported as a
        // failure to keep it. The next snapshot removes whatever is left.
        let _ = self.0.remove_where(|name| index(name).is_some_and(|index| index < kept));
        Ok(snapshot)
    }

    /// A half-written file must not take up the room that the log needs.
    fn or_discard<T, E>(&mut self, draft: &str, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        // If this fails too, the next attempt or the next start replaces the file.
        work(self).inspect_err(|_| drop(self.0.remove(draft)))
    }
}
