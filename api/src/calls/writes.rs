//! The path of a write: the checks that come before the log, the proposal, and the building of the response.

use kv::{Applied, Command, Denial, INLINE_SCAN_KEYS, Principal, Revision, Rights, Store, Wait};
use metrics::GaugeGuard;
use prost::Message;
use protocol::Level;
use tonic::Status;

use super::scans::ScanLength;
use super::service::Service;
use super::translate::require;
use crate::access::credential::Credential;
use crate::encoding::LazyResponse;
use crate::errors::Error;
use crate::limits;

impl Service {
    /// Refuses a request that is larger than the configured limit.
    pub fn check_size(&self, request: &impl Message) -> Result<(), Error> {
        require(request.encoded_len() <= self.limits.request_bytes, Error::TooLarge)
    }

    /// Refuses a call that needs a higher feature level than the cluster has.
    pub fn require_level(&self, needed: Level) -> Result<(), Status> {
        self.node.require_level(needed).map_err(|refusal| Status::failed_precondition(refusal.to_string()))
    }

    /// Proposes `command`, waits until it is applied, and returns its revision and result. If `command` is an error
    /// from the translation of the request, that error is returned.
    pub async fn write(
        &self,
        credential: &Credential,
        command: Result<Command, Error>,
    ) -> Result<(Revision, Applied), Error> {
        let command = &command?;
        self.propose(credential, command, |principal| async move {
            if command.grows() {
                self.require_room()?;
            }
            self.check_needed_values(command).await?;
            let outcome = self.node.write_by(command, &principal).await?;
            Ok((outcome.revision, outcome.result?))
        })
        .await
    }

    /// Refuses a command that compares or keeps a value which this member cannot read. Once such a command is in the log,
    /// this member can apply nothing until a peer has supplied the value, and a lone member never could again.
    async fn check_needed_values(&self, command: &Command) -> Result<(), Error> {
        let may_need = matches!(command, Command::Put(kv::Put { keep_value: true, .. }) | Command::Txn(_));
        if !may_need || self.node.store().read_needed_values(command, Wait::Never).is_ok() {
            return Ok(());
        }
        let command = command.clone();
        let read =
            move |store: &Store| store.read_needed_values(&command, Wait::ForDisk).or(Err(Error::UnreadableValue));
        self.scans.run(ScanLength::Short, None, read).await
    }

    /// Checks that the client may run `command`, and then calls `send` with the client's principal to propose it. It
    /// also maintains the metrics of pending and failed writes.
    pub(super) async fn propose<T, Sent: Future<Output = Result<T, Error>>>(
        &self,
        credential: &Credential,
        command: &Command,
        send: impl Fn(Principal) -> Sent,
    ) -> Result<T, Error> {
        let (mut is_first, _pending) = (true, GaugeGuard::new(&self.metrics.writes_pending));
        loop {
            let principal = self
                .principal_of(credential, |rights: Rights<'_>, store: &Store| rights.command(store, command))
                .await?;
            match send(principal).await {
                // An earlier log entry turned authentication on, so the command was refused for naming no user. This
                // member has applied that entry by this point, so a single retry can name the user.
                Err(Error::Denied(Denial::Anonymous)) if std::mem::take(&mut is_first) => {}
                Err(error @ (Error::NoLeader | Error::LeaderChanged | Error::TimedOut)) => {
                    self.metrics.writes_failed.inc();
                    return Err(error);
                }
                result => return result.inspect_err(|&error| self.log_denial(credential, error)),
            }
        }
    }

    /// Runs `build` to make the response to a write. `keys` is the number of keys in the response, and if it is large,
    /// `build` runs on a blocking thread. This does not wait for space in the memory budget for responses, because
    /// those keys are already in memory.
    pub(super) async fn build_write_response(
        &self,
        keys: usize,
        build: impl FnOnce() -> Result<LazyResponse, Error> + Send + 'static,
    ) -> Result<LazyResponse, Error> {
        if keys <= INLINE_SCAN_KEYS {
            return build();
        }
        let (length, budget) = (
            if keys <= limits::SHORT_SCAN_KEYS { ScanLength::Short } else { ScanLength::Long },
            self.response_budget.clone(),
        );
        self.scans.run(length, None, move |_| Ok(build()?.charged_to(&budget))).await
    }
}
