//! One random run. Clients and faults act for a while, then everything is repaired, and every member must serve again.
//!
//! If the faults went beyond what a cluster can survive, the cluster may stop instead. Even then, its members must not
//! serve diverged logs without noticing.

use std::collections::BTreeMap;
use std::time::Duration;

use protocol::{Change, Index, Level, MemberId, Mode, Priority, Role, RoundEntries, Update};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::checker::Checked;
use crate::trace::Trace;
use crate::{Bug, Cluster, Conditions, Direction, IoFaults, LeaseTrial, Setup};

const STEPS: usize = 300;
const LARGE_WRITE_BYTES: usize = 24 << 10;
const RECOVERY_TIME: Duration = Duration::from_secs(20);

/// The inputs that determine a run. The same plan always gives the same run.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub seed: u64,
    pub members: usize,
    pub mode: Mode,
    pub bug: Option<Bug>,
}

/// Counts of what happened in a run. Tests use them to check that the seeds reach the rare cases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub committed: Index,
    pub terms_led: usize,
    pub messages: u64,
    pub restores: u64,
    pub repaired_disks: u64,
    pub merged_bytes: u64,
    pub repaired_values: u64,
    pub blocked_applies: u64,
    pub log_reads: u64,
    pub failed_disk_calls: u64,
    pub members: usize,
    /// The faults went beyond what a cluster can survive, so the cluster was not required to recover.
    pub unsurvivable: bool,
    pub raised_level: bool,
    pub log_regressions: u64,
    pub conflicts: u64,
    pub other_incarnation_peers: u64,
    pub duplicates: u64,
    pub expired_leases: u64,
    /// The lease trial ran after the faults, and met the conditions under which leases promise to keep time.
    pub tried_leases: bool,
    pub watched_changes: u64,
    /// The number of puts that were allowed or denied differently when applied than the receiving member would have
    /// decided.
    pub overruled_puts: u64,
    pub suspicions: u64,
    pub partial_counts: u64,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    CutPower,
    /// Every machine loses power, and all are restarted.
    Blackout,
    Pause,
    StallDisk,
    StallApplier,
    Split,
    Isolate,
    BlockOneWay,
    Campaign,
    /// Some members are told, falsely, that the port of another is closed.
    FalsePortClosed,
    /// A member that is cut off from the leader campaigns, while the leader goes on writing.
    RivalCampaign,
    HandOver,
    /// A member is stopped as by SIGTERM.
    Retire,
    FillDisk,
    FailSync,
    /// Calls fail on the disks of some members or of all, and those members may be restarted meanwhile.
    FailDiskCalls,
    MendDisks,
    EmptyDisk,
    FlipBit,
    LoseBlock,
    CutFile,
    /// A block of a value file is lost while the member runs.
    RotValues,
    TakeImages,
    RollBack,
    /// Writes are acknowledged while one member is down. All but one of the members that hold the writes are then
    /// rolled back, and go on without the member that kept them.
    Fork,
    Reinstall,
    Duplicate,
    /// A member restarts with the old or the new binary, and `max_feature_level` may be set.
    SwapBinary,
    Add,
    Remove,
    Promote,
    /// A member's election priority changes.
    SetPriority,
    Restart,
    Heal,
}

/// The state of one random run.
struct Chaos {
    cluster: Cluster,
    random: Xoshiro256PlusPlus,
    /// Whether a member may restart in another mode.
    mixed_modes: bool,
    /// How often the addition of each spare machine was requested. A machine that was requested twice is never removed,
    /// because the late second request would add it again under a new id.
    added: BTreeMap<MemberId, u32>,
    /// Whether the removal of a member may have been requested.
    changed: bool,
    /// Whether the cluster starts at `old_level`, with a mix of old and new binaries.
    mixed_levels: bool,
    /// Whether clients also use txns, leases, compaction and watches, and not only puts and reads.
    rich_clients: bool,
    has_users: bool,
    /// Whether every machine's bandwidth is limited. If so, some writes are large.
    has_limited_bandwidth: bool,
    /// The feature level of the old binary, if `mixed_levels` is set.
    old_level: Level,
    /// Whether faults are allowed to go beyond what the cluster can survive.
    allows_unsurvivable_faults: bool,
    /// Whether a running member's files were damaged. The member may meet that damage only at a later start.
    has_rotted: bool,
    /// Whether a fault has gone beyond what the cluster can survive.
    unsurvivable: bool,
}

pub fn run(plan: Plan) -> Checked<Summary> {
    run_traced(plan, false).1
}

/// Like [`run`], but also returns a line for every message and fault if `narrate` is set.
pub fn run_traced(plan: Plan, narrate: bool) -> (Vec<String>, Checked<Summary>) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(!plan.seed);
    let mut cluster = Cluster::stopped(setup(plan, &mut random));
    cluster.trace.lines = narrate.then(Vec::new);
    // The paper's rule sends every uncommitted entry in every round, which only wide links can carry.
    let has_limited_bandwidth = plan.seed % 11 < 4 && cluster.setup.settings.round_entries == RoundEntries::New;
    let mut chaos = Chaos {
        cluster,
        mixed_modes: random.random_bool(0.2),
        added: BTreeMap::new(),
        changed: false,
        mixed_levels: random.random_bool(0.2),
        rich_clients: random.random_bool(0.5),
        has_users: plan.seed.is_multiple_of(7),
        has_limited_bandwidth,
        old_level: if plan.seed % 7 == 4 { Level::INCARNATION } else { Level::FIRST },
        allows_unsurvivable_faults: random.random_bool(0.4),
        has_rotted: false,
        unsurvivable: false,
        random,
    };
    let result = chaos.found().and_then(|()| chaos.inject_faults()).and_then(|()| chaos.recover());
    (chaos.cluster.trace.lines.unwrap_or_default(), result)
}

fn pick<T: Copy>(random: &mut Xoshiro256PlusPlus, choices: &[T]) -> T {
    *choices.choose(random).expect("there are choices")
}

/// Draws the settings of a run. Each run gets its own extreme values, because a mix of everything at once hides rare
/// bugs.
fn setup(plan: Plan, random: &mut Xoshiro256PlusPlus) -> Setup {
    let mut setup = Setup { bug: plan.bug, ..Setup::new(plan.seed, plan.members, plan.mode) };
    let micros = Duration::from_micros;
    setup.conditions = Conditions {
        delay: micros(pick(random, &[100, 1000, 5000])),
        jitter: micros(pick(random, &[100, 5000])),
        loss: pick(random, &[0.0, 0.01, 0.1]),
        repeats: pick(random, &[0.0, 0.05]),
        stragglers: pick(random, &[0.0, 0.01, 0.1]),
        packet_loss: 0.0,
    };
    setup.redial_time = micros(pick(random, &[0, 1_000_000, 4_000_000]));
    setup.drift = pick(random, &[0, 1, 200]);
    if random.random_bool(0.3) {
        for member in &mut setup.members[1..] {
            member.priority = Priority(pick(random, &[0, 0, 100, 200]));
            member.zone = pick(random, &[None, Some("east"), Some("west")]).map(str::to_owned);
        }
    }
    setup.spares = 3;
    setup.settings.snapshot_after_bytes = pick(random, &[500, 4000, 16 << 20]);
    setup.settings.scale_snapshot_interval = setup.seed % 4 == 3;
    setup.settings.max_log_bytes = if setup.seed % 3 == 1 { 6000 } else { 256 << 20 };
    setup.layout.file_bytes = [512, 4096, 64 << 20][(setup.seed / 4 % 3) as usize];
    setup.layout.merge_bytes = setup.layout.file_bytes / 2;
    setup.cache_bytes = if setup.seed % 8 < 4 { 0 } else { 4096 };
    setup.capacity.index_bytes = 1 << 30;
    setup.snapshot_time = micros(pick(random, &[1000, 500_000]));
    setup.piece_bytes = pick(random, &[300, 100_000]);
    setup.sync_time = micros(pick(random, &[200, 3000, 20_000]));
    setup.mailbox_delay = micros(pick(random, &[10, 2000, 20_000]));
    setup.settings.fanout = if plan.members > 9 { pick(random, &[3, 4]) } else { pick(random, &[1, 2, 4]) };
    setup.settings.max_batch_entries = pick(random, &[1, 3, 4096, 4096]);
    setup.settings.round_entries = pick(random, &[RoundEntries::New, RoundEntries::New, RoundEntries::Uncommitted]);
    setup.settings.max_pending_bytes = pick(random, &[2000, 64 << 20, 64 << 20]);
    setup.settings.fast_failover = plan.seed % 13 != 12;
    if setup.settings.fast_failover {
        setup.passes_icmp = random.random_bool(0.7);
        // Use small zones, so that the head of each zone can complete the leader's partial counts.
        if random.random_bool(0.4) {
            let zones = pick(random, &[2, 3, 3]);
            setup
                .members
                .iter_mut()
                .zip(0..)
                .for_each(|(member, position)| member.zone = Some(format!("z{}", position % zones)));
            setup.settings.pipeline = pick(random, &[1, 8]);
        }
    }
    setup
}

impl Chaos {
    /// Starts the members. Founding needs every member, which random faults seldom allow, so most runs first found the
    /// cluster on a network that loses nothing.
    fn found(&mut self) -> Checked {
        for machine in self.cluster.hosts().into_iter().filter(|_| self.has_limited_bandwidth) {
            // A leader's messages grow with the cluster, and its heartbeats alone must not fill its uplink.
            let megabits = pick(&mut self.random, &[1.0, 4.0, 40.0]) * self.cluster.members().len() as f64;
            self.cluster.limit_bandwidth(machine, pick(&mut self.random, &[Direction::Up, Direction::Down]), megabits);
        }
        self.cluster.members().into_iter().try_for_each(|member| self.start(member))?;
        if self.random.random_bool(0.8) {
            let faulty = self.cluster.network.conditions;
            self.cluster.network.conditions = Conditions { loss: 0.0, stragglers: 0.0, ..faulty };
            self.cluster.await_registration()?;
            self.cluster.network.conditions = faulty;
        }
        Ok(())
    }

    fn start(&mut self, member: MemberId) -> Checked {
        let setup = &mut self.cluster.setup;
        if self.mixed_modes {
            setup.settings.mode = pick(&mut self.random, &Mode::ALL);
        }
        if self.mixed_levels {
            let (old, new) = (self.old_level, Level::NEWEST);
            (setup.supported, setup.max_level) =
                pick(&mut self.random, &[(old, new), (new, old), (new, new), (new, new)]);
        }
        self.cluster.start(member)
    }

    /// Whether this run may damage the member's disk. If it may, and the cluster cannot spare that disk, the run is
    /// marked as not required to recover.
    fn may_damage(&mut self, member: MemberId) -> bool {
        let spare = self.cluster.can_spare_disk(member) && !self.cluster.host_ref(member).lost_power;
        // At feature level 1 nothing detects diverged logs, so a run with old binaries gets no fault that makes a
        // member lose entries without knowing it.
        let allowed = spare
            || (self.allows_unsurvivable_faults && !(self.mixed_levels && self.cluster.host_ref(member).lost_power));
        self.unsurvivable |= allowed && !spare;
        allowed
    }

    /// Picks the kinds of fault for this run, and then injects them at random among the clients' requests.
    fn inject_faults(&mut self) -> Checked {
        use Fault::*;
        let mut faults = vec![Restart, Restart, Heal, Campaign];
        let optional = [
            Kill,
            CutPower,
            Blackout,
            Pause,
            StallDisk,
            StallApplier,
            Split,
            Isolate,
            BlockOneWay,
            Campaign,
            RivalCampaign,
            RivalCampaign,
            HandOver,
            Retire,
        ];
        faults.extend(optional.into_iter().filter(|_| self.random.random_bool(0.6)));
        let mut rarer = vec![&[FillDisk][..], &[FailSync], &[EmptyDisk], &[FlipBit], &[Duplicate]];
        rarer.push(&[Add, Add, Remove, Remove, Promote, SetPriority]);
        if self.cluster.setup.settings.fast_failover {
            rarer.push(&[FalsePortClosed]);
        }
        if self.mixed_levels {
            faults.extend([SwapBinary; 3]);
        } else {
            rarer.extend([&[LoseBlock][..], &[CutFile], &[RotValues]]);
            if self.allows_unsurvivable_faults {
                rarer.extend([&[TakeImages, RollBack, RollBack][..], &[Fork], &[Reinstall]]);
            }
        }
        faults.extend(rarer.into_iter().filter(|_| self.random.random_bool(0.4)).flatten());
        if self.cluster.setup.seed % 5 == 4 {
            faults.extend([FailDiskCalls, FailDiskCalls, MendDisks, MendDisks]);
        }
        let fault_rate = pick(&mut self.random, &[0.03, 0.1, 0.3]);
        for _ in 0..STEPS {
            for _ in 0..self.random.random_range(0..3) {
                let member = self.victim();
                match self.random.random_range(0..10) {
                    0..3 => _ = self.cluster.read(member),
                    5..9 if self.has_users => self.cluster.act_on_users(member),
                    3..7 if self.rich_clients => self.cluster.write_anything(member),
                    9 if self.has_large_writes() && self.random.random_bool(0.3) => {
                        self.cluster.write_bytes(member, LARGE_WRITE_BYTES);
                    }
                    _ => _ = self.cluster.write(member),
                }
                if self.rich_clients {
                    self.cluster.watch_at(member)?;
                }
            }
            if self.random.random_bool(fault_rate) {
                let fault = pick(&mut self.random, &faults);
                self.inject(fault)?;
            }
            let span = self.span(18);
            self.cluster.run_for(span)?;
        }
        Ok(())
    }

    /// Whether this run has large writes. They are left out if snapshots are sent in tiny chunks, because with a round
    /// trip for each chunk the transfer would take longer than the run waits.
    fn has_large_writes(&self) -> bool {
        self.has_limited_bandwidth && self.cluster.setup.piece_bytes > LARGE_WRITE_BYTES
    }

    /// A random duration from 100 µs to 2 to the power of `longest` µs. Every order of magnitude is equally likely.
    fn span(&mut self, longest: u32) -> Duration {
        Duration::from_micros(self.random.random_range(6.6..f64::from(longest)).exp2() as u64)
    }

    fn anyone(&mut self) -> MemberId {
        // The machines of removed members and of duplicates also get requests and faults.
        let mut installed = self.cluster.hosts();
        installed.retain(|&host| self.cluster.host_ref(host).file.is_some());
        let hosts = if self.random.random_bool(0.2) { installed } else { self.cluster.members() };
        pick(&mut self.random, &hosts)
    }

    /// The leader half of the time, and otherwise a random machine.
    fn victim(&mut self) -> MemberId {
        self.cluster.leader().filter(|_| self.random.random_bool(0.5)).unwrap_or_else(|| self.anyone())
    }

    fn inject(&mut self, fault: Fault) -> Checked {
        let (victim, other, mut members) = (self.victim(), self.anyone(), self.cluster.hosts());
        let span = self.span(22);
        let damages_disk = matches!(
            fault,
            Fault::EmptyDisk | Fault::FlipBit | Fault::LoseBlock | Fault::CutFile | Fault::RotValues | Fault::Reinstall
        );
        if damages_disk && !self.may_damage(victim) {
            return Ok(());
        }
        let cluster = &mut self.cluster;
        if let Some(lines) = &mut cluster.trace.lines {
            lines.push(format!("fault {fault:?}: victim n{victim}, other n{other}, span {span:?}"));
        }
        self.changed |= matches!(fault, Fault::Remove);
        self.has_rotted |= matches!(fault, Fault::RotValues);
        match fault {
            Fault::Kill => cluster.kill(victim),
            Fault::CutPower => cluster.cut_power(victim),
            Fault::Blackout => {
                members.into_iter().for_each(|member| cluster.cut_power(member));
                self.inject(Fault::Restart)?;
            }
            Fault::Pause => cluster.pause(victim, span),
            Fault::StallDisk => cluster.stall_disk(victim, span),
            Fault::StallApplier => cluster.stall_applier(victim, span),
            Fault::Split => {
                members.shuffle(&mut self.random);
                let (left, right) = members.split_at(self.random.random_range(0..members.len()));
                cluster.network.heal();
                left.iter().for_each(|&one| right.iter().for_each(|&other| cluster.network.cut(one, other)));
            }
            Fault::Isolate => members.into_iter().for_each(|member| cluster.network.cut(victim, member)),
            Fault::BlockOneWay => {
                let (from, to) = pick(&mut self.random, &[(victim, other), (other, victim)]);
                cluster.network.block(from, to);
            }
            Fault::FalsePortClosed => {
                members.retain(|_| self.random.random_bool(0.7));
                members.into_iter().for_each(|member| cluster.report_false_port_closed(member, victim));
            }
            Fault::Campaign => cluster.campaign(other),
            Fault::HandOver => cluster.hand_over(victim, other),
            Fault::FillDisk => cluster.set_disk_full(victim, true),
            Fault::Retire => {
                cluster.retire(victim);
                cluster.run_for(span)?;
                cluster.kill(victim);
            }
            Fault::FailSync => cluster.fail_a_sync(victim),
            Fault::FailDiskCalls => {
                let share = pick(&mut self.random, &[0.3, 0.6, 1.0]);
                members.retain(|&member| member == victim || self.random.random_bool(share));
                self.fail_disk_calls(&members)?;
            }
            Fault::MendDisks => {
                members.into_iter().for_each(|member| cluster.clear_disk_faults(member));
                self.inject(Fault::Restart)?;
            }
            Fault::EmptyDisk => cluster.empty_disk(victim),
            Fault::FlipBit | Fault::LoseBlock | Fault::CutFile => {
                cluster.kill(victim);
                match fault {
                    Fault::FlipBit => cluster.flip_bit(victim, ""),
                    Fault::LoseBlock => cluster.lose_block(victim, ""),
                    _ => cluster.cut_file(victim, ""),
                }
                self.start(victim)?;
            }
            Fault::RotValues => cluster.lose_block(victim, ".values"),
            Fault::TakeImages => members.into_iter().for_each(|member| cluster.take_image(member)),
            Fault::RollBack => {
                for member in [victim, other].into_iter().take(self.random.random_range(1..=2)) {
                    self.cluster.roll_back(member);
                    self.start(member)?;
                }
            }
            Fault::Fork => self.fork(victim, other)?,
            Fault::Reinstall => {
                cluster.reinstall(victim);
                self.start(victim)?;
            }
            Fault::Duplicate => {
                // Before the founding, a duplicate's data folder could be registered instead of the real member's. So
                // only a run that allows unsurvivable faults starts a duplicate that early.
                if self.allows_unsurvivable_faults && !self.mixed_levels {
                    self.unsurvivable = true;
                    cluster.checker.turn_off_raft_checks();
                    cluster.start_duplicate(victim, self.random.random())?;
                } else if cluster.membership().is_founded() {
                    cluster.start_duplicate(victim, false)?;
                }
            }
            Fault::SwapBinary => {
                cluster.kill(other);
                self.start(other)?;
            }
            Fault::Add => {
                let (current, next) = (cluster.membership().clone(), cluster.membership().next_id());
                if next < cluster.duplicate_machine() {
                    *self.added.entry(next).or_default() += 1;
                    let is_free =
                        |id: &MemberId| *id < next && current.named(&cluster.setup.member(*id).name).is_none();
                    members.retain(|id| *id == next || is_free(id));
                    let role = pick(&mut self.random, &[Role::Joining, Role::Joining, Role::Learner]);
                    cluster.add_named(victim, next, role, pick(&mut self.random, &members))?;
                }
            }
            Fault::Remove if self.added.get(&other) > Some(&1) || cluster.membership().member(other).is_none() => {}
            Fault::Remove => _ = cluster.change(victim, Change::Remove(other)),
            Fault::Promote => _ = cluster.change(victim, Change::Promote(other)),
            Fault::SetPriority => {
                let priority = Some(Priority(pick(&mut self.random, &[0, 100, 200])));
                cluster.change(victim, Change::Update(Box::new(Update { id: other, priority, ..Update::default() })));
            }
            Fault::RivalCampaign => {
                let leader = cluster.leader().unwrap_or(victim);
                cluster.network.heal();
                cluster.run_for(Duration::from_millis(200))?;
                cluster.network.cut(leader, other);
                cluster.campaign(other);
                let pace = cluster.setup.sync_time.max(cluster.setup.mailbox_delay);
                for _ in 0..4 {
                    cluster.run_for(pace.mul_f64(self.random.random()))?;
                    cluster.write(leader);
                }
            }
            Fault::Restart => {
                // Members that were removed are restarted too.
                for member in members {
                    self.cluster.set_disk_full(member, false);
                    self.start(member)?;
                }
            }
            Fault::Heal => cluster.network.heal(),
        }
        Ok(())
    }

    fn fail_disk_calls(&mut self, members: &[MemberId]) -> Checked {
        let [reads, writes, syncs] = [(); 3].map(|()| pick(&mut self.random, &[0.0, 0.0, 0.02, 0.2, 1.0]));
        for &member in members {
            self.cluster.set_io_faults(member, IoFaults { reads, writes, syncs });
            for _ in 0..pick(&mut self.random, &[0, 0, 1, 4]) {
                self.cluster.kill(member);
                self.start(member)?;
            }
        }
        Ok(())
    }

    /// Injects [`Fault::Fork`]. `keeper` keeps the acknowledged writes, and `absent` is down while they are made.
    fn fork(&mut self, keeper: MemberId, absent: MemberId) -> Checked {
        self.inject(Fault::Heal)?;
        self.cluster.kill(absent);
        self.inject(Fault::TakeImages)?;
        // With this campaign, both sides of the fork elect a leader in the same term.
        if self.random.random() {
            self.cluster.campaign(keeper);
        }
        self.write_for_a_while(keeper)?;
        self.cluster.kill(keeper);
        for member in self.cluster.members().into_iter().filter(|&member| member != keeper) {
            self.cluster.roll_back(member);
            self.start(member)?;
        }
        self.cluster.run_for(self.cluster.setup.settings.election_timeout * 2)?;
        self.write_for_a_while(absent)
    }

    fn write_for_a_while(&mut self, member: MemberId) -> Checked {
        for _ in 0..self.random.random_range(1..20) {
            self.cluster.write(member);
            self.cluster.run_for(Duration::from_millis(30))?;
        }
        Ok(())
    }

    fn try_leases(&mut self) -> Checked<bool> {
        let [holder, writer] = [(); 2].map(|()| pick(&mut self.random, &self.cluster.members()));
        let clients = if self.has_large_writes() { 4 } else { 0 };
        self.cluster.try_leases(LeaseTrial { seconds: 3, holder, writer, clients, value_bytes: LARGE_WRITE_BYTES })
    }

    /// Repairs every fault and restarts every member, then checks that the cluster recovers if it is required to.
    fn recover(&mut self) -> Checked<Summary> {
        let raised_level = self.mixed_levels && self.cluster.membership().level() > self.old_level;
        if std::mem::take(&mut self.mixed_levels) {
            (self.cluster.setup.supported, self.cluster.setup.max_level) = (Level::NEWEST, Level::NEWEST);
            self.cluster.hosts().into_iter().for_each(|member| self.cluster.kill(member));
        }
        self.cluster.hosts().into_iter().for_each(|member| self.cluster.clear_disk_faults(member));
        self.inject(Fault::Heal)?;
        self.inject(Fault::Restart)?;
        let cluster = &mut self.cluster;
        cluster.network.conditions = Conditions { loss: 0.0, stragglers: 0.0, ..cluster.network.conditions };
        // A running duplicate may still get its data folder registered before the real member does, so wait for the
        // outcome.
        cluster.run_for(RECOVERY_TIME * u32::from(cluster.is_running(cluster.duplicate_machine())))?;
        // The cluster could spare the disk when it was damaged, but may have lost members before the damage was found.
        let has_lost_needed_disk = self.has_rotted && cluster.trace.lost_needed_folders > 0;
        let unsurvivable = self.unsurvivable || has_lost_needed_disk || cluster.checker.are_raft_checks_off();
        if unsurvivable {
            cluster.expect_no_unnoticed_fork()?;
        } else {
            // A removal may still be under way.
            cluster.run_for(cluster.setup.settings.request_timeout * u32::from(self.changed))?;
            expect_recovery(cluster)?;
        }
        let tried_leases = !unsurvivable && self.rich_clients && self.try_leases()?;
        let cluster = &mut self.cluster;
        let Trace {
            restores,
            repaired_disks,
            merged_bytes,
            repaired_values,
            blocked_applies,
            log_reads,
            log_regressions,
            conflicts,
            other_incarnation_peers,
            duplicates,
            suspicions,
            ..
        } = cluster.trace;
        Ok(Summary {
            committed: cluster.committed(),
            terms_led: cluster.terms_led(),
            messages: cluster.trace.sent.values().sum(),
            restores,
            repaired_disks,
            merged_bytes,
            repaired_values,
            blocked_applies,
            log_reads,
            failed_disk_calls: cluster.failed_disk_calls(),
            members: cluster.members().len(),
            unsurvivable,
            raised_level,
            log_regressions,
            conflicts,
            other_incarnation_peers,
            duplicates,
            expired_leases: cluster.workload.expired_leases,
            tried_leases,
            watched_changes: cluster.workload.watched_changes,
            overruled_puts: cluster.workload.auth_model.overruled,
            suspicions,
            partial_counts: cluster
                .trace
                .sent
                .iter()
                .filter(|((_, kind), _)| *kind == "partial_count")
                .map(|(_, count)| count)
                .sum(),
        })
    }
}

fn expect_recovery(cluster: &mut Cluster) -> Checked {
    cluster.expect_service(&cluster.members(), RECOVERY_TIME)?;
    let whole = |cluster: &Cluster, id| {
        let stays_learner = cluster.membership().member(id).is_some_and(|member| member.role == Role::Learner);
        cluster.applied(id) == Some(cluster.committed()) && (stays_learner || cluster.has_vote(id))
    };
    cluster.run_until(
        "every member has applied the log and every voter can vote, at the newest level",
        RECOVERY_TIME,
        |cluster| {
            let members = cluster.membership();
            members.level() == Level::NEWEST && members.members().iter().all(|member| whole(cluster, member.id))
        },
    )?;
    cluster.expect_readable_values(RECOVERY_TIME)
}
