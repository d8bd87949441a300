//! Tracks the entries that are committed but not applied yet: their size, and their predicted effect on leases.

use std::convert::Infallible;

use kv::{Command, Forecast, Prediction, Store};
use protocol::message::Renewed;
use protocol::replication::{self, Pressure};
use protocol::requests::Requests;
use protocol::{Effect, Effects, Entry, Index, LeaseClock, Position, RequestId, Settings, SnapshotOutcome};

use crate::batch::{self, Batch};

/// The leader refuses new writes once the committed entries that wait for the applier take this many times
/// `max_pending_bytes`. The clients of a single member cannot queue that much, so their load alone never trips this
/// limit.
const PENDING_FACTOR: usize = 2;
/// The forecast of what the unapplied entries will do to leases is dropped once it covers more leases than this, to
/// bound its memory. A new forecast starts when the applier has caught up.
const FORECAST_LEASES: usize = 1 << 20;
/// The size of the state is reported to Replication with a margin of one part in this many added, so that small changes
/// need no new report.
const STATE_SIZE_STEPS: u64 = 8;

/// The consensus thread's view of the entries that wait for the applier. It reports back-pressure, the lease clock and
/// the size of the state to Replication.
pub struct Backlog {
    /// The size of the backlog, in bytes, at which the leader starts to refuse writes.
    limit: usize,
    bytes: usize,
    /// The sequence number of the last report of pressure or of the lease clock, by which Replication can tell which
    /// report is newer.
    sequence: u64,
    pressure: Pressure,
    committed: Index,
    applied: Index,
    /// The leases as they will be once every committed entry is applied. It is `None` while a received snapshot waits
    /// to be applied, or after the forecast has grown too large.
    forecast: Option<Forecast>,
    /// The index of the last committed entry or snapshot that affects leases, until it is applied.
    lease_entry: Option<Index>,
    /// The lease clock of the store as applied so far.
    applied_clock: kv::LeaseClock,
    /// The lease clock that was last reported to Replication.
    reported_clock: Option<LeaseClock>,
    /// The size of the store at index `applied`.
    state_bytes: u64,
    /// The size of the store that was last reported to Replication.
    reported_state_bytes: Option<u64>,
}

impl Backlog {
    /// Creates an empty backlog. `store` must hold the state at index `applied`.
    pub fn new(settings: &Settings, applied: Index, store: &Store) -> Self {
        let (limit, forecast) = (settings.max_pending_bytes.saturating_mul(PENDING_FACTOR), store.forecast());
        let (applied_clock, forecast) = (forecast.clock(), Some(forecast));
        Self {
            limit,
            bytes: 0,
            sequence: 0,
            pressure: Pressure::Low,
            committed: applied,
            applied,
            forecast,
            lease_entry: None,
            applied_clock,
            reported_clock: None,
            state_bytes: store.size(),
            reported_state_bytes: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.applied == self.committed
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the lease clock as of the last committed entry. While the effect of the unapplied entries on leases is
    /// unknown, the result says that no leases exist, which stops the leader from advancing the clock.
    pub fn lease_clock(&self) -> LeaseClock {
        let (applied, committed) = (self.applied_clock, self.forecast.as_ref().map(Forecast::clock));
        let ticks = committed.unwrap_or(applied).ticks;
        let has_leases = committed.is_some_and(|clock| clock.has_leases);
        LeaseClock { ticks, has_leases, is_overdue: ticks == applied.ticks && applied.is_overdue }
    }

    fn report_lease_clock<Event>(&mut self, out: &mut Effects<Event>) {
        let clock = self.lease_clock();
        if self.reported_clock.replace(clock) != Some(clock) {
            self.sequence += 1;
            out.push(Effect::Replication(replication::Input::LeaseClock(self.sequence, clock)));
        }
    }

    /// Handles a [`protocol::Output::Apply`], and returns the batch to pass to the applier.
    ///
    /// `predicted` is called with the predicted result of each lease command that a client of this member waits for. On
    /// the leader, this function also has the results of other members' renewals sent to those members.
    pub fn on_committed(
        &mut self,
        requests: &mut Requests,
        (first, entries): (Index, Vec<Entry>),
        mut predicted: impl FnMut(RequestId, Prediction),
        out: &mut Effects<Infallible>,
    ) -> Batch {
        let request_ids = entries.iter().enumerate().map(|(offset, entry)| {
            self.committed = first.plus(offset);
            let request_id = requests.committed(self.committed, entry, out);
            if let Some(command) = batch::command(entry).filter(|command| Command::concerns_leases(command)) {
                self.lease_entry = Some(self.committed);
                self.forecast.take_if(|forecast| forecast.size() > FORECAST_LEASES);
                // A command that cannot be decoded is ignored here. The applier stops the member when it reaches that
                // command.
                let noted = self.forecast.as_mut().zip(Command::decode_with_principal(command).ok());
                let prediction = noted
                    .map(|(forecast, (command, principal))| forecast.note(&command, &principal))
                    .unwrap_or_default();
                match (request_id, prediction, entry.request()) {
                    (Some(request_id), prediction, _) => predicted(request_id, prediction),
                    (None, Prediction::Renewed(seconds), Some((session, request_id)))
                        if requests.must_answer_renewals(session) =>
                    {
                        let renewed = Renewed { session, request_id, seconds };
                        out.push(Effect::Replication(replication::Input::Renewed(renewed)));
                    }
                    _ => {}
                }
            }
            request_id
        });
        let (request_ids, bytes) = (request_ids.collect(), entries.iter().map(Entry::size).sum());
        self.resize(self.bytes + bytes, out);
        self.report_lease_clock(out);
        Batch { first, entries, request_ids, bytes }
    }

    /// Handles a [`protocol::Output::Restore`] whose snapshot is going to replace the store. The leases are unknown
    /// until that snapshot is applied.
    pub fn on_restore(&mut self, requests: &mut Requests, position: Position, out: &mut Effects<Infallible>) {
        requests.restored(position, out);
        (self.committed, self.lease_entry, self.forecast) = (position.index, Some(position.index), None);
        self.report_lease_clock(out);
    }

    /// Records that the entries up to `applied` have been applied. Call it once readers can see `store`, which holds
    /// the state at that index.
    pub fn on_applied<Event>(&mut self, applied: Index, store: &Store, out: &mut Effects<Event>) {
        (self.applied, self.state_bytes) = (applied, store.size());
        if let Some(lease_entry) = self.lease_entry {
            let forecast = store.forecast();
            self.applied_clock = forecast.clock();
            if lease_entry <= applied {
                (self.forecast, self.lease_entry) = (Some(forecast), None);
            }
            self.report_lease_clock(out);
        }
    }

    /// Removes a batch from the backlog's size, and reports the size of the state if it has changed enough. Call it
    /// once the whole batch is applied.
    pub fn release<Event>(&mut self, batch: &Batch, out: &mut Effects<Event>) {
        self.resize(self.bytes - batch.bytes, out);
        // Replication takes a snapshot when the log outgrows the state. Round the size up, so that a state that grows
        // as fast as the log never seems smaller than the log.
        let margin = self.state_bytes / STATE_SIZE_STEPS;
        let is_close = |reported: u64| (margin / 2..=margin * 2).contains(&reported.wrapping_sub(self.state_bytes));
        if !self.reported_state_bytes.is_some_and(is_close) {
            let bytes = *self.reported_state_bytes.insert(self.state_bytes + margin);
            out.push(Effect::Replication(replication::Input::Snapshot(SnapshotOutcome::Resized(bytes))));
        }
    }

    fn resize<Event>(&mut self, bytes: usize, out: &mut Effects<Event>) {
        self.bytes = bytes;
        let pressure = Pressure::of(bytes, self.limit);
        if std::mem::replace(&mut self.pressure, pressure) != pressure {
            self.sequence += 1;
            out.push(Effect::Replication(replication::Input::Backlog(self.sequence, pressure)));
        }
    }
}
