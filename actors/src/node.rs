//! The handle through which clients reach a running member.

use std::sync::Arc;
use std::time::Duration;

use net::Network;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use protocol::requests::RequestError;
use protocol::{Configuration, Entry, Index, MAX_COMMAND_BYTES, MemberId, Mode, Term};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::applier::{Input, Reply};
use crate::shell::Mail;
use crate::wiring::Mailboxes;

/// How long a closing member lets its farewell to its peers take.
const CLOSING_TIME: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub cluster: u64,
    pub member: MemberId,
    pub term: Term,
    pub leader: Option<MemberId>,
    pub mode: Mode,
    pub commit: Index,
    pub applied: Index,
}

/// What the applier writes and clients read.
pub(crate) struct Shared {
    pub store: RwLock<kv::Store>,
    pub status: Mutex<Status>,
    pub configuration: Arc<Configuration>,
}

/// Cheap to clone, and usable from any thread or runtime.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    mailboxes: Mailboxes,
    network: Network,
    /// The bytes of requests that may wait in the applier's mailbox.
    room: Arc<Semaphore>,
}

impl Node {
    pub(crate) fn new(shared: Arc<Shared>, mailboxes: Mailboxes, network: Network, room: usize) -> Self {
        let room = Arc::new(Semaphore::new(room.min(Semaphore::MAX_PERMITS)));
        Self(Arc::new(Inner { shared, mailboxes, network, room }))
    }

    /// Returns once the command is committed and applied here.
    pub async fn write(&self, command: &kv::Command) -> Result<kv::Outcome, RequestError> {
        let command = command.encode();
        self.ask(command.len(), |reply, room| Input::Write(command, reply, room)).await
    }

    /// Returns once the local store holds every write acknowledged, by any member, before the call.
    pub async fn read_barrier(&self) -> Result<(), RequestError> {
        self.ask(0, Input::Read).await
    }

    async fn ask<T>(
        &self,
        bytes: usize,
        input: impl FnOnce(Reply<T>, OwnedSemaphorePermit) -> Input,
    ) -> Result<T, RequestError> {
        if bytes > MAX_COMMAND_BYTES {
            return Err(RequestError::TooLarge);
        }
        let room = self.0.room.clone().try_acquire_many_owned(bytes.max(Entry::OVERHEAD) as u32);
        let (reply, answer) = oneshot::channel();
        self.0.mailboxes.applier.do_send(Mail(input(reply, room.map_err(|_| RequestError::TooManyRequests)?)));
        answer.await.unwrap_or(Err(RequestError::Stopped))
    }

    /// The guard holds up the applier. For a long scan, clone the store, which costs O(1).
    pub fn store(&self) -> RwLockReadGuard<'_, kv::Store> {
        self.0.shared.store.read()
    }

    pub fn status(&self) -> Status {
        *self.0.shared.status.lock()
    }

    pub fn members(&self) -> Arc<Configuration> {
        self.0.shared.configuration.clone()
    }

    /// Resolves when the process may exit. Everything acknowledged is already synced.
    pub async fn shut_down(&self) {
        self.0.network.close();
        tokio::time::sleep(CLOSING_TIME).await;
    }
}
