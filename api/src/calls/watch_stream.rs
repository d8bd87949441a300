//! One watch stream. It works only when its client takes an answer, so a client that stops reading costs nothing more.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use actors::Subscription;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use kv::{Access, Denial, Interest, KeyRange, Refusal, Revision, Rights, Store};
use metrics::Counted;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, Interval, MissedTickBehavior};
use tonic::Status;

use super::service::Service;
use super::streams::Flow;
use super::watch::batches::{Batches, Responses};
use super::watch::hub::{Inbox, Parking};
use crate::access::credential::Pass;
use crate::encoding::Outline;
use crate::errors::Error;
use crate::limits;
use crate::proto::watch_create_request::FilterType;
use crate::proto::watch_request::RequestUnion;
use crate::proto::{WatchCreateRequest, WatchRequest, WatchResponse};

/// The id in answers that are about no one watch.
const NO_WATCH: i64 = -1;

/// etcd gives the text of a gRPC error here, and clients look for it.
const FORBIDDEN: &str = "rpc error: code = PermissionDenied desc = etcdserver: permission denied";

struct Watch {
    interest: Interest,
    /// Everything before this has been sent.
    next: Revision,
    /// The revision that its client asked to start at, or zero. A client resumes from a progress report, so a report
    /// from before this would bring it events that it did not ask for.
    start: Revision,
    parking: Option<Parking>,
    fragments: bool,
    wants_progress: bool,
    /// Nothing has been sent since the progress timer last fired.
    quiet: bool,
    _permit: (OwnedSemaphorePermit, Counted),
}

impl Watch {
    fn events(&self, store: &Store, until: Revision) -> Result<(Vec<kv::Event>, Revision), Refusal> {
        match self.fragments {
            true => store.events_within(limits::FRAGMENTED_STEP_BYTES, &self.interest, self.next, until),
            false => store.events(&self.interest, self.next, until),
        }
    }
}

/// A report that waits for every watch to reach its revision. None goes further meanwhile, so it comes even under
/// constant writes, and is neither ahead of the events nor behind them.
struct Progress {
    revision: Revision,
    requested: bool,
    /// Watches that have more to read afterwards.
    arrived: VecDeque<i64>,
}

/// What a watch finds when it reads on.
enum Step {
    Events {
        events: Vec<kv::Event>,
        reached: Revision,
        is_latest: bool,
    },
    /// A revision of too many changes to read on this thread.
    Bulk(Revision),
    /// The watches must be judged first.
    RightsUnchecked,
    Compacted {
        compacted: Revision,
        revision: Revision,
    },
}

struct WatchStream {
    service: Arc<Service>,
    credential: Pass,
    /// The auth revision by which all the watches were last judged.
    checked_auth_revision: u64,
    auth_changes: watch::Receiver<u64>,
    requests: stream::Fuse<Flow<WatchRequest>>,
    watches: BTreeMap<i64, Watch>,
    next_id: i64,
    /// The watches that are not parked. They take turns.
    behind: VecDeque<i64>,
    inbox: Arc<Inbox>,
    /// The answers of one step.
    outbox: VecDeque<Outline>,
    sending: Option<Responses>,
    progress: Option<Progress>,
    timer: Interval,
    _subscription: Subscription,
}

impl Service {
    pub fn watch(self: &Arc<Self>, credential: Pass, requests: Flow<WatchRequest>) -> Flow<Outline> {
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
        stream::try_unfold(state, |mut state| async { Ok(state.next().await?.map(|answer| (answer, state))) }).boxed()
    }
}

impl WatchStream {
    /// A client that has closed its side still listens. The stream ends once such a client has no watch left, since
    /// Java's client closes each watcher in that way, and never resets the stream.
    async fn next(&mut self) -> Result<Option<Outline>, Status> {
        loop {
            if let Some(answer) = self.sending.as_mut().and_then(Iterator::next).or_else(|| self.outbox.pop_front()) {
                return Ok(Some(answer));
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

    /// Cancels the watches that the user may no longer have.
    async fn recheck_rights(&mut self) -> Result<(), Error> {
        self.service.freshness.until_may_reveal().await;
        let auth = self.service.node.store().auth().clone();
        let (rights, revision) = (self.credential.rights(&auth)?, self.service.revision());
        let is_denied = |watch: &Watch| rights.keys(Access::Read, &watch.interest.keys).is_err();
        for id in Vec::from_iter(self.watches.iter().filter(|(_, watch)| is_denied(watch)).map(|(&id, _)| id)) {
            self.watches.remove(&id);
            let answer = WatchResponse { canceled: true, cancel_reason: FORBIDDEN.into(), ..self.answer(id, revision) };
            self.outbox.push_back(answer.into());
        }
        for queue in self.progress.iter_mut().map(|progress| &mut progress.arrived).chain([&mut self.behind]) {
            queue.retain(|id| self.watches.contains_key(id));
        }
        self.checked_auth_revision = auth.revision();
        Ok(())
    }

    fn answer(&self, watch_id: i64, revision: Revision) -> WatchResponse {
        WatchResponse { header: self.service.header(revision), watch_id, ..WatchResponse::default() }
    }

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
                // Copies, or the watch would keep alive the buffer that its request came in.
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
                let answer = match allowed.and_then(|()| self.create(keys, request, revision)) {
                    Ok(id) => self.answer(id, revision),
                    Err(reason) => WatchResponse {
                        canceled: true,
                        cancel_reason: reason.into(),
                        ..self.answer(NO_WATCH, revision)
                    },
                };
                self.outbox.push_back(WatchResponse { created: true, ..answer }.into());
            }
            Some(RequestUnion::CancelRequest(request)) if self.watches.remove(&request.watch_id).is_some() => {
                self.behind.retain(|&id| id != request.watch_id);
                let answer = self.answer(request.watch_id, self.service.revision());
                self.outbox.push_back(WatchResponse { canceled: true, ..answer }.into());
            }
            Some(RequestUnion::ProgressRequest(_)) => self.begin_progress(true).await,
            _ => {}
        }
        Ok(())
    }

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
        let watch = Watch {
            interest: Interest { keys, skip_puts, skip_deletes, want_previous: prev_kv },
            next: if start_revision == 0 { revision + 1 } else { start_revision },
            start: start_revision,
            parking: None,
            fragments: fragment,
            wants_progress: progress_notify,
            quiet: true,
            _permit: (permit, Counted::new(&self.service.metrics.watches)),
        };
        self.watches.insert(id, watch);
        self.behind.push_back(id);
        // At once, so that a compaction cannot overtake a watch that has missed nothing.
        if start_revision == 0
            && let Some(watch) = self.watches.get_mut(&id)
        {
            watch.parking = self.service.hub.park(&watch.interest.keys, revision, &self.inbox, id);
            self.behind.truncate(self.behind.len() - usize::from(watch.parking.is_some()));
        }
        Ok(id)
    }

    fn free_id(&mut self) -> i64 {
        while self.watches.contains_key(&self.next_id) {
            self.next_id += 1;
        }
        self.next_id += 1;
        self.next_id - 1
    }

    /// Moves one watch a step on. Returns whether it has more to read.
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
            match store.long_step(&watch.interest, watch.next, until) {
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
                match service
                    .batches
                    .for_bulk_revision(head(bulk), (watch.interest.clone(), bulk), watch.fragments)
                    .await
                {
                    Ok(responses) => {
                        (watch.next, watch.quiet) = (bulk + 1, watch.quiet && responses.is_empty());
                        self.sending = Some(responses);
                    }
                    // The next step finds that too, and cancels the watch.
                    Err(Error::Compacted) => {}
                    Err(error) => return Err(error),
                }
            }
            Step::Events { events, reached, is_latest } => {
                watch.next = watch.next.max(reached + 1);
                if is_latest {
                    watch.parking = service.hub.park(&watch.interest.keys, reached, &self.inbox, id);
                }
                if !events.is_empty() {
                    watch.quiet = false;
                    let head = head(reached);
                    match Batches::unshared_response(&head, &events) {
                        Some(answer) => self.outbox.push_back(answer),
                        None => self.sending = Some(service.batches.for_events(head, events, watch.fragments)),
                    }
                }
            }
        }
        let is_behind = watch.parking.is_none();
        self.behind.extend(is_behind.then_some(id));
        Ok(is_behind)
    }

    async fn begin_progress(&mut self, requested: bool) {
        let revision = self.service.revision();
        // The client may have come from a member that was further on, and a report must not set it back.
        let is_ahead = requested && self.watches.values().any(|watch| watch.start > revision);
        if is_ahead && self.service.node.read_barrier().await.is_err() {
            return;
        }
        self.progress = Some(Progress { revision: self.service.revision(), requested, arrived: VecDeque::new() });
        self.service.hub.catch_up().await;
    }

    fn report(&mut self, Progress { revision, requested, arrived }: Progress) {
        self.behind = arrived;
        let answer = self.answer(NO_WATCH, revision);
        if requested {
            // The one answer is for all watches of the stream. As in etcd, none is given while one has yet to start.
            let have_started = self.watches.values().all(|watch| watch.start <= revision);
            return self.outbox.extend(have_started.then(|| answer.into()));
        }
        for (&watch_id, watch) in &mut self.watches {
            if std::mem::replace(&mut watch.quiet, true) && watch.wants_progress && watch.start <= revision {
                self.outbox.push_back(WatchResponse { watch_id, ..answer.clone() }.into());
            }
        }
    }
}
