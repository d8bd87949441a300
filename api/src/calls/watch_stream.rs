//! The Watch call: one stream and the watches on it. The stream does work only when its client takes a response, so
//! nothing piles up for a client that stops reading.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use actors::Subscription;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use kv::{Access, Denial, KeyRange, Refusal, Revision, Rights, Store, WatchFilter};
use metrics::GaugeGuard;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, Interval, MissedTickBehavior};
use tonic::Status;

use super::service::Service;
use super::streams::MessageStream;
use super::watch::batches::{Batches, Responses};
use super::watch::hub::{Inbox, Parking};
use crate::access::credential::Credential;
use crate::encoding::LazyResponse;
use crate::errors::Error;
use crate::limits;
use crate::proto::watch_create_request::FilterType;
use crate::proto::watch_request::RequestUnion;
use crate::proto::{WatchCreateRequest, WatchRequest, WatchResponse};

/// The watch id in a response that is not about one particular watch.
const NO_WATCH: i64 = -1;

/// The cancel reason for a watch on keys that the user may not read. etcd sends this text of a gRPC error, and clients
/// match on it.
const FORBIDDEN: &str = "rpc error: code = PermissionDenied desc = etcdserver: permission denied";

/// One watch of a stream.
struct Watch {
    filter: WatchFilter,
    /// The next revision to read. The events of all earlier revisions have been sent.
    next: Revision,
    /// The revision at which the client asked to start, or zero for the current revision. No progress report is sent
    /// for an earlier revision, because a client that resumed from it would get events that it did not ask for.
    start: Revision,
    /// The watch's registration in the hub, while it has caught up and waits for a change.
    parking: Option<Parking>,
    /// Whether the client accepts a response that is split into fragments.
    fragments: bool,
    wants_progress: bool,
    /// Whether no event has been sent since the last periodic progress report was due.
    is_quiet: bool,
    /// Counts the watch against the limit on watches, and in the metric.
    _permit: (OwnedSemaphorePermit, GaugeGuard),
}

impl Watch {
    /// Reads a bounded number of the watch's next events, up to revision `until`. Returns them with the last revision
    /// that was read.
    fn events(&self, store: &Store, until: Revision) -> Result<(Vec<kv::Event>, Revision), Refusal> {
        match self.fragments {
            true => store.events_within(limits::FRAGMENTED_STEP_BYTES, &self.filter, self.next, until),
            false => store.events(&self.filter, self.next, until),
        }
    }
}

/// A progress report that is held back until every watch of the stream has reached `revision`. No watch reads past that
/// revision meanwhile. The report is therefore sent even under constant writes, and it matches the events that were
/// sent before it.
struct Progress {
    revision: Revision,
    /// True if the client asked for the report, and false if the timer started it.
    requested: bool,
    /// The watches that have reached `revision`, and go on reading once the report is sent.
    arrived: VecDeque<i64>,
}

/// The result of one attempt to read a watch's next events.
enum Step {
    /// The events through revision `reached`. `is_latest` is set if that is the store's current revision.
    Events { events: Vec<kv::Event>, reached: Revision, is_latest: bool },
    /// The next revision has too many changes to read on the connection's thread, so a blocking thread must read it.
    Bulk(Revision),
    /// Nothing was read, because the user's rights must first be checked against the store's current users and roles.
    RightsUnchecked,
    /// The watch's next revision has been compacted. `compacted` is the revision of the last compaction.
    Compacted { compacted: Revision, revision: Revision },
}

/// The state of one Watch call.
struct WatchStream {
    service: Arc<Service>,
    credential: Credential,
    /// The auth revision at which the user's rights were last checked for all watches.
    checked_auth_revision: u64,
    auth_changes: watch::Receiver<u64>,
    requests: stream::Fuse<MessageStream<WatchRequest>>,
    watches: BTreeMap<i64, Watch>,
    /// The next id to try for a watch whose client did not choose one.
    next_id: i64,
    /// The watches that may have events to read, as opposed to those that wait in the hub for a change. They are served
    /// round-robin.
    behind: VecDeque<i64>,
    inbox: Arc<Inbox>,
    /// Responses that are ready to be sent.
    outbox: VecDeque<LazyResponse>,
    /// The remaining responses for a batch of events that other watches may share. They are sent before those in
    /// `outbox`.
    sending: Option<Responses>,
    progress: Option<Progress>,
    /// Fires when the periodic progress reports are due.
    timer: Interval,
    _subscription: Subscription,
}

impl Service {
    pub fn watch(
        self: &Arc<Self>,
        credential: Credential,
        requests: MessageStream<WatchRequest>,
    ) -> MessageStream<LazyResponse> {
        let period = self.limits.watch_progress_interval;
        let mut timer = tokio::time::interval_at(Instant::now() + period, period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (watches, behind, inbox, outbox) = Default::default();
        let state = WatchStream {
            service: self.clone(),
            credential,
            checked_auth_revision: 0,
            auth_changes: self.node.auth_changes(),
            requests: requests.fuse(),
            watches,
            next_id: 0,
            behind,
            inbox,
            outbox,
            sending: None,
            progress: None,
            timer,
            _subscription: self.node.feed().subscribe(),
        };
        stream::try_unfold(state, |mut state| async { Ok(state.next().await?.map(|response| (response, state))) })
            .boxed()
    }
}

impl WatchStream {
    /// Returns the next response, or `None` when the stream is finished.
    ///
    /// A client that has closed its sending side still receives events. The stream finishes once such a client has no
    /// watch left. The Java client relies on that: it never resets the stream of a watcher that it closes.
    async fn next(&mut self) -> Result<Option<LazyResponse>, Status> {
        loop {
            if let Some(response) = self.sending.as_mut().and_then(Iterator::next).or_else(|| self.outbox.pop_front()) {
                return Ok(Some(response));
            }
            self.sending = None;
            self.collect_woken();
            if let Some(id) = self.behind.pop_front() {
                if self.serve(id).await.map_err(|error| self.refuse(error))? {
                    tokio::task::yield_now().await;
                }
                if self.progress.is_none()
                    && let Some(Some(request)) = self.requests.next().now_or_never()
                {
                    self.handle(request?).await.map_err(|error| self.refuse(error))?;
                }
            } else if let Some(progress) = self.progress.take() {
                self.report(progress);
            } else if self.requests.is_done() && self.watches.is_empty() {
                return Ok(None);
            } else {
                tokio::select! {
                    request = self.requests.next(), if !self.requests.is_done() => if let Some(request) = request {
                        self.handle(request?).await.map_err(|error| self.refuse(error))?;
                    },
                    _ = self.auth_changes.changed() => self.recheck_rights().await.map_err(|error| self.refuse(error))?,
                    () = self.inbox.notify.notified() => {}
                    _ = self.timer.tick() => self.begin_progress(false).await,
                }
            }
        }
    }

    fn refuse(&self, error: Error) -> Status {
        self.service.refuse(error.in_stream())
    }

    /// Checks every watch against the current users and roles, and cancels those whose keys the user may not read.
    async fn recheck_rights(&mut self) -> Result<(), Error> {
        self.service.freshness.until_may_reveal().await;
        let auth = self.service.node.store().auth().clone();
        let (rights, revision) = (self.credential.rights(&auth)?, self.service.revision());
        let is_denied = |watch: &Watch| rights.keys(Access::Read, &watch.filter.keys).is_err();
        for id in Vec::from_iter(self.watches.iter().filter(|(_, watch)| is_denied(watch)).map(|(&id, _)| id)) {
            self.watches.remove(&id);
            let response = self.cancellation(id, revision, FORBIDDEN);
            self.outbox.push_back(response.into());
        }
        for queue in self.progress.iter_mut().map(|progress| &mut progress.arrived).chain([&mut self.behind]) {
            queue.retain(|id| self.watches.contains_key(id));
        }
        self.checked_auth_revision = auth.revision();
        Ok(())
    }

    fn response(&self, watch_id: i64, revision: Revision) -> WatchResponse {
        WatchResponse { header: self.service.header(revision), watch_id, ..WatchResponse::default() }
    }

    fn cancellation(&self, watch_id: i64, revision: Revision, reason: &str) -> WatchResponse {
        WatchResponse { canceled: true, cancel_reason: reason.into(), ..self.response(watch_id, revision) }
    }

    /// Moves the watches whose keys have changed from the stream's inbox to `behind`, the queue of watches to serve.
    fn collect_woken(&mut self) {
        for woken in std::mem::take(&mut *self.inbox.woken.lock()) {
            if let Some(watch) = self.watches.get_mut(&woken.watch)
                && watch.parking.take_if(|parking| parking.is_ended_by(&woken)).is_some()
            {
                watch.next = watch.next.max(woken.from);
                self.behind.push_back(woken.watch);
            }
        }
    }

    async fn handle(&mut self, request: WatchRequest) -> Result<(), Error> {
        match request.request_union {
            Some(RequestUnion::CreateRequest(request)) => {
                // The keys are copied, because a slice would keep the request's whole buffer in memory for the life of
                // the watch.
                let start = Bytes::copy_from_slice(if request.key.is_empty() { &[0] } else { &request.key });
                let keys = KeyRange { start, end: Bytes::copy_from_slice(&request.range_end) };
                let rights_check = |rights: Rights<'_>, _: &Store| rights.keys(Access::Read, &keys);
                let allowed = match self.service.principal_of(&self.credential, rights_check).await.map(drop) {
                    Err(error @ Error::Denied(Denial::Forbidden)) => {
                        self.service.count_refusal(error.reason());
                        Err(FORBIDDEN)
                    }
                    result => Ok(result?),
                };
                let revision = self.service.revision();
                let response = match allowed.and_then(|()| self.create(keys, request, revision)) {
                    Ok(id) => self.response(id, revision),
                    Err(reason) => self.cancellation(NO_WATCH, revision, reason),
                };
                self.outbox.push_back(WatchResponse { created: true, ..response }.into());
            }
            Some(RequestUnion::CancelRequest(request)) if self.watches.remove(&request.watch_id).is_some() => {
                self.behind.retain(|&id| id != request.watch_id);
                let response = self.cancellation(request.watch_id, self.service.revision(), "");
                self.outbox.push_back(response.into());
            }
            Some(RequestUnion::ProgressRequest(_)) => self.begin_progress(true).await,
            _ => {}
        }
        Ok(())
    }

    /// Creates a watch and returns its id, or else the cancel reason for the client. `revision` is the store's current
    /// revision.
    fn create(&mut self, keys: KeyRange, request: WatchCreateRequest, revision: Revision) -> Result<i64, &'static str> {
        let WatchCreateRequest {
            key,
            range_end,
            start_revision,
            progress_notify,
            filters,
            prev_kv,
            watch_id,
            fragment,
        } = request;
        if start_revision < 0 {
            return Err("etcdserver: mvcc: required revision has been compacted");
        }
        if keys.is_empty() {
            return Err("mvcc: watcher range is empty");
        }
        if watch_id != 0 && self.watches.contains_key(&watch_id) {
            return Err("mvcc: duplicate watch ID provided on the WatchStream");
        }
        let weight = 1 + (key.len() + range_end.len()) / limits::WATCH_KEY_BYTES;
        let Ok(permit) = self.service.watches.clone().try_acquire_many_owned(weight as u32) else {
            self.service.count_refusal("too_many_watches");
            return Err("etcdserver: too many watches");
        };
        let id = if watch_id == 0 { self.free_id() } else { watch_id };
        let skips = |filter: FilterType| filters.contains(&filter.into());
        let (skip_puts, skip_deletes) = (skips(FilterType::Noput), skips(FilterType::Nodelete));
        // A watch without a start revision wants only future events, so it is registered in the hub at once. If it
        // waited in `behind` instead, a compaction could cancel it although it had missed no event.
        let parking = if start_revision == 0 { self.service.hub.park(&keys, revision, &self.inbox, id) } else { None };
        if parking.is_none() {
            self.behind.push_back(id);
        }
        let watch = Watch {
            filter: WatchFilter { keys, skip_puts, skip_deletes, want_previous: prev_kv },
            next: if start_revision == 0 { revision + 1 } else { start_revision },
            start: start_revision,
            parking,
            fragments: fragment,
            wants_progress: progress_notify,
            is_quiet: true,
            _permit: (permit, GaugeGuard::new(&self.service.metrics.watches)),
        };
        self.watches.insert(id, watch);
        Ok(id)
    }

    fn free_id(&mut self) -> i64 {
        while self.watches.contains_key(&self.next_id) {
            self.next_id += 1;
        }
        self.next_id += 1;
        self.next_id - 1
    }

    /// Reads a bounded number of events for watch `id`, and queues the responses. Returns whether the watch has more to
    /// read.
    async fn serve(&mut self, id: i64) -> Result<bool, Error> {
        let watch = self.watches.get_mut(&id).expect("a cancelled watch leaves the queue");
        if let Some(progress) = self.progress.as_mut().filter(|progress| watch.next > progress.revision) {
            progress.arrived.push_back(id);
            return Ok(false);
        }
        let (service, until) =
            (&self.service, self.progress.as_ref().map_or(Revision::MAX, |progress| progress.revision));
        let head =
            |revision| WatchResponse { header: service.header(revision), watch_id: id, ..WatchResponse::default() };
        let step = {
            let store = service.node.store();
            match store.long_step(&watch.filter, watch.next, until) {
                _ if store.auth().revision() != self.checked_auth_revision || !service.freshness.may_reveal(&store) => {
                    Step::RightsUnchecked
                }
                Some(bulk) => Step::Bulk(bulk),
                None => match watch.events(&store, until) {
                    Ok((events, reached)) => Step::Events { events, reached, is_latest: reached == store.revision() },
                    Err(_) => Step::Compacted { compacted: store.compacted(), revision: store.revision() },
                },
            }
        };
        match step {
            Step::RightsUnchecked => {
                self.behind.push_front(id);
                return self.recheck_rights().await.map(|()| false);
            }
            Step::Compacted { compacted, revision } => {
                self.watches.remove(&id);
                self.outbox
                    .push_back(WatchResponse { canceled: true, compact_revision: compacted, ..head(revision) }.into());
                return Ok(false);
            }
            Step::Bulk(bulk) => {
                match service.batches.for_bulk_revision(head(bulk), &watch.filter, bulk, watch.fragments).await {
                    Ok(responses) => {
                        (watch.next, watch.is_quiet) = (bulk + 1, watch.is_quiet && responses.is_empty());
                        self.sending = Some(responses);
                    }
                    // The watch's next read runs into the compaction too, and then cancels the watch.
                    Err(Error::Compacted) => {}
                    Err(error) => return Err(error),
                }
            }
            Step::Events { events, reached, is_latest } => {
                watch.next = watch.next.max(reached + 1);
                if is_latest {
                    watch.parking = service.hub.park(&watch.filter.keys, reached, &self.inbox, id);
                }
                if !events.is_empty() {
                    watch.is_quiet = false;
                    let head = head(reached);
                    match Batches::unshared_response(&head, &events) {
                        Some(response) => self.outbox.push_back(response),
                        None => self.sending = Some(service.batches.for_events(head, events, watch.fragments)),
                    }
                }
            }
        }
        let is_behind = watch.parking.is_none();
        self.behind.extend(is_behind.then_some(id));
        Ok(is_behind)
    }

    /// Starts a progress report at the store's current revision. `requested` is true if the client asked for it.
    async fn begin_progress(&mut self, requested: bool) {
        let revision = self.service.revision();
        // A watch that starts after this member's revision may have been resumed from a member that is further ahead.
        // This member catches up first, so that the progress notification does not name an older revision than the
        // client has seen.
        let is_ahead = requested && self.watches.values().any(|watch| watch.start > revision);
        if is_ahead && self.service.node.read_barrier().await.is_err() {
            return;
        }
        self.progress = Some(Progress { revision: self.service.revision(), requested, arrived: VecDeque::new() });
        self.service.hub.catch_up().await;
    }

    /// Queues a progress report, once every watch has reached the report's revision. A periodic report goes to each
    /// idle watch that asked for such reports.
    fn report(&mut self, Progress { revision, requested, arrived }: Progress) {
        self.behind = arrived;
        let response = self.response(NO_WATCH, revision);
        if requested {
            // A requested report is one response for all watches of the stream. As in etcd, it is not sent while any
            // watch has a start revision in the future.
            let have_started = self.watches.values().all(|watch| watch.start <= revision);
            return self.outbox.extend(have_started.then(|| response.into()));
        }
        for (&watch_id, watch) in &mut self.watches {
            if std::mem::replace(&mut watch.is_quiet, true) && watch.wants_progress && watch.start <= revision {
                self.outbox.push_back(WatchResponse { watch_id, ..response.clone() }.into());
            }
        }
    }
}
