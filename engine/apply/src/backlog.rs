//! What is committed and not applied yet: its size, and what it will do to the leases.

use kv::{Command, Forecast, Prediction, Store};
use protocol::message::Renewed;
use protocol::replication::Pressure;
use protocol::requests::Requests;
use protocol::{Effect, Effects, Entry, Index, LeaseClock, Position, RequestId, Settings, SnapshotNews, replication};

use crate::batch::{self, Batch};

/// The backlog's pressure is high at this many times `max_pending_bytes`, which one member's clients cannot reach.
const PENDING_FACTOR: usize = 2;
/// A forecast that has touched more leases than this is given up, until applying has caught up.
const FORECAST_LEASES: usize = 1 << 20;
/// Replication is told the size of the state to within about one part in this many.
const STATE_SIZE_STEPS: u64 = 8;

pub struct Backlog {
    limit: usize,
    bytes: usize,
    /// Counts the news that Replication was sent of the pressure and of the lease clock.
    sequence: u64,
    pressure: Pressure,
    committed: Index,
    applied: Index,
    /// The leases after all that is committed, unless the way there leads through a snapshot.
    forecast: Option<Forecast>,
    /// The last entry that concerns leases, while it is not applied.
    lease_entry: Option<Index>,
    applied_clock: kv::LeaseClock,
    reported_clock: Option<LeaseClock>,
    /// The size of the state at `applied`, and the last that Replication was told.
    state_bytes: u64,
    reported_state_bytes: Option<u64>,
}

impl Backlog {
    /// `store` holds the state at `applied`.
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

    /// As of all that is committed. While that is unknown it shows no leases, which stops the clock.
    pub fn lease_clock(&self) -> LeaseClock {
        let (applied, committed) = (self.applied_clock, self.forecast.as_ref().map(Forecast::clock));
        let ticks = committed.unwrap_or(applied).ticks;
        let has_leases = committed.is_some_and(|clock| clock.has_leases);
        LeaseClock { ticks, has_leases, is_overdue: ticks == applied.ticks && applied.is_overdue }
    }

    fn report_lease_clock(&mut self, out: &mut Effects) {
        let clock = self.lease_clock();
        if self.reported_clock.replace(clock) != Some(clock) {
            self.sequence += 1;
            out.push(Effect::Replication(replication::Input::LeaseClock(self.sequence, clock)));
        }
    }

    /// Takes an [`Effect::Apply`]. `predicted` is told of each command on leases that a client waits for here.
    /// A leader also tells other members of their renewals.
    pub fn on_committed(
        &mut self,
        requests: &mut Requests,
        (first, entries): (Index, Vec<Entry>),
        mut predicted: impl FnMut(RequestId, Prediction),
        out: &mut Effects,
    ) -> Batch {
        let request_ids = entries.iter().enumerate().map(|(offset, entry)| {
            self.committed = first.plus(offset);
            let request_id = requests.committed(self.committed, entry, out);
            if let Some(command) = batch::command(entry).filter(|command| Command::concerns_leases(command)) {
                self.lease_entry = Some(self.committed);
                self.forecast.take_if(|forecast| forecast.size() > FORECAST_LEASES);
                // The applier stops the member at a command that cannot be read.
                let noted = self.forecast.as_mut().zip(Command::decode_with_principal(command).ok());
                let prediction = noted
                    .map(|(forecast, (command, principal))| forecast.note(&command, &principal))
                    .unwrap_or_default();
                match (request_id, prediction, entry.request()) {
                    (Some(request_id), prediction, _) => predicted(request_id, prediction),
                    (None, Prediction::Renewed(seconds), Some((session, request_id)))
                        if requests.owes_answer(session) =>
                    {
                        out.push(Effect::Replication(replication::Input::Renewed(Renewed {
                            session,
                            request_id,
                            seconds,
                        })));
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

    /// Takes an [`Effect::Restore`] that is needed.
    pub fn on_restore(&mut self, requests: &mut Requests, position: Position, out: &mut Effects) {
        requests.restored(position, out);
        (self.committed, self.lease_entry, self.forecast) = (position.index, Some(position.index), None);
        self.report_lease_clock(out);
    }

    /// Call it once readers can see `store`, which holds the state at `applied`.
    pub fn on_applied(&mut self, applied: Index, store: &Store, out: &mut Effects) {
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

    /// Call it once the whole batch is applied.
    pub fn release(&mut self, batch: &Batch, out: &mut Effects) {
        self.resize(self.bytes - batch.bytes, out);
        // The size is rounded up, so that a state which grows as fast as the log is never taken to be the smaller.
        let margin = self.state_bytes / STATE_SIZE_STEPS;
        if self
            .reported_state_bytes
            .is_none_or(|reported| !(margin / 2..=margin * 2).contains(&reported.wrapping_sub(self.state_bytes)))
        {
            let bytes = *self.reported_state_bytes.insert(self.state_bytes + margin);
            out.push(Effect::Replication(replication::Input::Snapshot(SnapshotNews::Resized(bytes))));
        }
    }

    fn resize(&mut self, bytes: usize, out: &mut Effects) {
        self.bytes = bytes;
        let pressure = Pressure::of(bytes, self.limit);
        if std::mem::replace(&mut self.pressure, pressure) != pressure {
            self.sequence += 1;
            out.push(Effect::Replication(replication::Input::Backlog(self.sequence, pressure)));
        }
    }
}
