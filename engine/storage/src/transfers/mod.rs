//! The work on files for members that catch up or repair a value: sending and receiving snapshots, and reading entries
//! and values for a peer.

mod incoming;
mod outgoing;

use kv::{Store, Wait};
use protocol::message::{Chunk, Fetch, ValueId, ValueReply};
use protocol::{Effect, MAX_BATCH_BYTES, MemberId, Message, SnapshotOutcome, SnapshotTask, Term, relay, replication};

use self::incoming::{Incoming, Progress};
use self::outgoing::Outgoing;
use crate::kept_log::KeptLog;
use crate::{Disk, Error, Log, Snapshots};

/// The most snapshots that are kept open for peers. Each keeps its files on disk after a newer snapshot has replaced it.
const MAX_OUTGOING: usize = 4;

/// The result of a [`SnapshotTask`].
#[derive(Default)]
pub struct Performed {
    /// The input to deliver to Relay or Replication as a result of the task.
    pub effect: Option<Effect>,
    /// The store from a received snapshot, if this task stored that snapshot's last chunk. The caller keeps the store
    /// until [`protocol::Output::Restore`] asks for it.
    pub state: Option<Store>,
    /// The error to log, if the task failed.
    pub error: Option<Error>,
}

pub struct Transfers<D> {
    snapshots: Snapshots<D>,
    log: KeptLog,
    chunk_bytes: usize,
    /// The snapshots that peers are downloading, the most recently used last.
    outgoing: Vec<Outgoing>,
    incoming: Option<Incoming>,
}

fn send(to: MemberId, message: Message) -> Option<Effect> {
    Some(Effect::Relay(relay::Input::Send { to: vec![to], message }))
}

impl<D: Disk> Transfers<D> {
    pub fn new(snapshots: Snapshots<D>, log: &Log<D>, chunk_bytes: usize) -> Self {
        Self { snapshots, log: KeptLog::new(log.catalog.clone()), chunk_bytes, outgoing: Vec::new(), incoming: None }
    }

    /// Performs a task. `store` returns a clone of the current store. The tasks that belong to
    /// [`crate::Checkpoints`], which are scrubbing and repairing, are ignored here.
    pub fn perform(&mut self, task: SnapshotTask, store: impl FnOnce() -> Store) -> Performed {
        let (mut state, mut error) = (None, None);
        let effect = match task {
            SnapshotTask::Send { to, term, fetch } => send(to, Message::Chunk(self.chunk(term, fetch, &mut error))),
            SnapshotTask::Store { chunk, committed } => {
                if chunk.offset == 0 {
                    self.incoming = Some(Incoming::new(&chunk));
                }
                // The chunks that were queued behind a failure or behind the end of a transfer are dropped.
                let Some(mut incoming) = self.incoming.take_if(|it| it.transfer == chunk.transfer()) else {
                    return Performed::default();
                };
                let outcome = match incoming.store(&mut self.snapshots, &chunk, committed) {
                    Ok(Progress::Stored(length)) => {
                        self.incoming = Some(incoming);
                        SnapshotOutcome::Stored(chunk.transfer(), length)
                    }
                    Ok(Progress::Installed(snapshot, store)) => {
                        state = Some(*store);
                        SnapshotOutcome::Received(snapshot)
                    }
                    Ok(Progress::Contradicts) => SnapshotOutcome::Contradicts(committed.position),
                    Err(failure) => SnapshotOutcome::NotReceived {
                        is_corrupt: matches!(error.insert(failure), Error::Damaged { .. }),
                    },
                };
                Some(Effect::Replication(replication::Input::Snapshot(outcome)))
            }
            SnapshotTask::ReadLog { to, term, after, through } => {
                let read = self.log.read(&mut self.snapshots.disk, after, through);
                let read = read.map_err(|failure| error = Some(failure)).ok().flatten();
                Some(Effect::Replication(replication::Input::LogRead(term, to, read)))
            }
            SnapshotTask::SendValues { to, wanted } => send(to, Message::ValueReply(find_values(&store(), &wanted))),
            SnapshotTask::Release => {
                self.outgoing.clear();
                self.log.release();
                None
            }
            SnapshotTask::Abandon => {
                self.incoming = None;
                error = incoming::discard(&mut self.snapshots.disk).err().map(Error::from);
                None
            }
            SnapshotTask::Scrub | SnapshotTask::RepairValues(_) => None,
        };
        Performed { effect, state, error }
    }

    /// Builds the answer to a request for a chunk. If the snapshot that the peer has begun is gone, the answer is the
    /// first chunk of the newest one. After a failure the chunk is empty, and has a size.
    fn chunk(&mut self, term: Term, fetch: Fetch, error: &mut Option<Error>) -> Chunk {
        if self.log.continues(fetch.commit) {
            return Chunk { term, has_log: true, ..Chunk::default() };
        }
        let mut chunk = Chunk { term, size: 1, ..Chunk::default() };
        if let Err(failure) = self.fill(&mut chunk, fetch) {
            *error = Some(failure);
        }
        chunk
    }

    fn fill(&mut self, chunk: &mut Chunk, fetch: Fetch) -> Result<(), Error> {
        let begun =
            self.outgoing.iter().position(|it| it.transfer == fetch.transfer() && it.transfer.0.index > fetch.commit);
        let outgoing = match begun {
            Some(at) => self.outgoing.remove(at),
            None => Outgoing::newest(&mut self.snapshots, &mut chunk.position)?,
        };
        self.outgoing.retain(|kept| kept.transfer != outgoing.transfer);
        self.outgoing.drain(..self.outgoing.len().saturating_sub(MAX_OUTGOING - 1));
        ((chunk.position, chunk.manifest), chunk.size) = (outgoing.transfer, outgoing.size);
        // A snapshot that has just been received may be from a later term than the one in which the task was queued.
        chunk.term = chunk.term.max(chunk.position.term);
        chunk.offset =
            if outgoing.transfer == fetch.transfer() && fetch.offset < chunk.size { fetch.offset } else { 0 };
        let data = outgoing.read(chunk.offset, self.chunk_bytes);
        self.outgoing.push(outgoing);
        chunk.data = data?.into();
        Ok(())
    }
}

/// Looks up the values that a peer has asked for, as far as one message holds them.
fn find_values(store: &Store, wanted: &[ValueId]) -> ValueReply {
    let (mut reply, mut bytes) = (ValueReply::default(), 0);
    for &ValueId { ref key, mod_revision, hash } in wanted {
        match store.find(key, mod_revision, hash) {
            Some(record) if bytes == 0 || bytes + record.value_len() <= MAX_BATCH_BYTES => {
                bytes += record.value_len();
                reply.found.extend(record.value_once(Wait::ForDisk).ok().map(|value| (hash, value)));
            }
            None if mod_revision < store.compacted() => reply.compacted.push(hash),
            _ => {}
        }
    }
    reply
}
