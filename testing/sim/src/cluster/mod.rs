//! The simulator's event loop. It moves messages between machines, members and disks, and shows every step to the
//! checker.

mod applier;
mod bandwidth;
mod clients;
mod cpu;
mod disk_faults;
mod disk_threads;
mod files;
mod forks;
mod handshake;
mod inspect;
mod leases;
mod process_faults;
mod transport;
mod users;
mod values;
mod workload;

use std::sync::Arc;
use std::time::Duration;

use protocol::election::RoleName;
use protocol::{
    Effect, FolderId, Index, MemberId, Membership, Message, Output, StopReason, Time, commit, consistency, replication,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::bandwidth::Bandwidth;
pub use self::bandwidth::Direction;
use self::clients::Clients;
pub use self::clients::{Answer, Request};
use self::forks::Forks;
pub use self::leases::LeaseTrial;
use self::workload::Workload;
use crate::checker::{Checked, Checker, require};
use crate::events::{Effects, MachineEvent, handle};
use crate::host::{ConfigFile, Host, Process};
use crate::schedule::Schedule;
use crate::tasks::{Actor, Task};
use crate::trace::Trace;
use crate::{Network, Setup, planted};

/// Something that is scheduled on the virtual clock.
pub(crate) enum Event {
    /// A message arrives. It may reach a later process than the one that it was sent to, but only one with the same
    /// data folder.
    Arrival { sender: MemberId, to: MemberId, folder: Option<FolderId>, message: Message },
    /// A slice of the first message in a lane has crossed a link of limited bandwidth.
    Slice { from: MemberId, to: MemberId, lane: usize },
    /// A task of a member's process is due. It is dropped if that run of the process has ended.
    Local { member: MemberId, run: u32, task: Task },
}

/// A simulated cluster. Its methods inject faults, make requests, and run the virtual clock.
pub struct Cluster {
    pub setup: Setup,
    pub network: Network,
    pub trace: Trace,
    pub(crate) random: Xoshiro256PlusPlus,
    pub(crate) bandwidth: Bandwidth,
    pub(crate) checker: Checker,
    pub(crate) forks: Forks,
    pub(crate) clients: Clients,
    pub(crate) workload: Workload,
    hosts: Vec<Host>,
    pub(crate) schedule: Schedule<Event>,
    effects: Effects,
}

impl Cluster {
    /// Creates the cluster, and starts every member.
    pub fn new(setup: Setup) -> Checked<Self> {
        let mut cluster = Self::stopped(setup);
        cluster.members().into_iter().try_for_each(|member| cluster.start(member))?;
        Ok(cluster)
    }

    /// Creates the cluster and gives every founder its config file, but starts no member.
    pub fn stopped(setup: Setup) -> Self {
        let seed = Arc::new(Membership::founding(setup.members.clone()).expect("the member list is valid"));
        let machines = setup.members.len() + setup.spares + 1;
        let mut cluster = Self {
            network: Network::new(setup.conditions, machines),
            trace: Trace::default(),
            random: Xoshiro256PlusPlus::seed_from_u64(setup.seed),
            bandwidth: Bandwidth::default(),
            checker: Checker::new(seed.clone()),
            forks: Forks::default(),
            clients: Clients::default(),
            workload: Workload::default(),
            hosts: (0..machines).map(|_| Host::default()).collect(),
            schedule: Schedule::new(),
            effects: Effects::default(),
            setup,
        };
        for row in seed.members() {
            let file = ConfigFile { name: row.name.clone(), seed: seed.clone(), joining: false, written_for: row.id };
            cluster.host(row.id).file = Some(file);
        }
        cluster
    }

    pub fn now(&self) -> Time {
        self.schedule.now()
    }

    /// The committed membership.
    pub fn membership(&self) -> &Arc<Membership> {
        self.checker.membership()
    }

    pub fn members(&self) -> Vec<MemberId> {
        self.membership().members().iter().map(|member| member.id).collect()
    }

    /// The ids of all machines, including those that are not members.
    pub fn hosts(&self) -> Vec<MemberId> {
        (1..=self.hosts.len() as u16).map(MemberId).collect()
    }

    pub(crate) fn host_ref(&self, member: MemberId) -> &Host {
        &self.hosts[member.0 as usize - 1]
    }

    /// Whether the member is a voter whose current data folder is registered.
    pub fn has_vote(&self, member: MemberId) -> bool {
        let members = self.membership();
        members.is_voter(member)
            && self.host_ref(member).folder.is_some_and(|folder| members.is_registered(member, folder))
    }

    pub(crate) fn host(&mut self, member: MemberId) -> &mut Host {
        &mut self.hosts[member.0 as usize - 1]
    }

    pub(crate) fn process(&self, member: MemberId) -> Option<&Process> {
        self.host_ref(member).process.as_ref()
    }

    pub(crate) fn running(&mut self, member: MemberId) -> &mut Process {
        self.host(member).process.as_mut().expect("only a running member takes steps")
    }

    /// The time by a running member's own clock.
    pub(crate) fn reading(&mut self, member: MemberId) -> Time {
        let now = self.now();
        self.running(member).clock.reading(now)
    }

    pub fn is_running(&self, member: MemberId) -> bool {
        self.process(member).is_some()
    }

    /// Of the running members that believe that they lead, the one with the highest term.
    pub fn leader(&self) -> Option<MemberId> {
        let elections = self.hosts().into_iter().filter_map(|id| Some((id, &self.process(id)?.machines.election)));
        elections
            .filter(|(_, election)| election.role() == RoleName::Leader)
            .max_by_key(|(_, election)| election.term())
            .map(|(id, _)| id)
    }

    /// How many terms have had a leader.
    pub fn terms_led(&self) -> usize {
        self.checker.terms_led()
    }

    /// The highest index that any member has applied.
    pub fn committed(&self) -> Index {
        self.checker.committed()
    }

    pub fn applied(&self, member: MemberId) -> Option<Index> {
        self.process(member).map(|process| process.applied)
    }

    /// The bytes of the entries that wait for a running member's applier.
    pub fn backlog(&self, member: MemberId) -> Option<usize> {
        self.process(member).map(|process| process.backlog.bytes())
    }

    pub fn run_for(&mut self, span: Duration) -> Checked {
        self.redial_mended_links();
        let limit = self.now() + span;
        while let Some(event) = self.schedule.next(limit) {
            self.on_event(event)?;
        }
        Ok(())
    }

    /// Runs until the condition holds, and fails if that takes longer than `within`. `what` describes the condition for
    /// the error.
    pub fn run_until(&mut self, what: &str, within: Duration, condition: impl Fn(&Self) -> bool) -> Checked {
        self.redial_mended_links();
        let limit = self.now() + within;
        while !condition(self) {
            match self.schedule.next(limit) {
                Some(event) => self.on_event(event)?,
                None => {
                    return Err(crate::Violation(format!("timed out after {within:?}: {what}\n{}", self.describe())));
                }
            }
        }
        Ok(())
    }

    fn on_event(&mut self, event: Event) -> Checked {
        let (member, run, task) = match event {
            Event::Arrival { to, folder, .. } if self.host(to).folder != folder => return Ok(()),
            Event::Arrival { sender, to, message, .. } => {
                *self.trace.received.entry(to).or_default() += 1;
                self.charge_for_message(to, &message);
                self.post(to, Effect::deliver(sender, message));
                return Ok(());
            }
            Event::Slice { from, to, lane } => {
                self.on_slice(from, to, lane);
                return Ok(());
            }
            Event::Local { member, run, task } => (member, run, task),
        };
        let (now, host) = (self.now(), self.host(member));
        if host.run != run || host.process.is_none() {
            return Ok(());
        }
        let held_until =
            host.paused_until.max(if matches!(task, Task::Sync | Task::Save | Task::Transfer | Task::Maintain) {
                host.disk_stalled_until
            } else {
                now
            });
        if held_until > now {
            self.add_task(member, held_until, Duration::from_millis(1), task);
            return Ok(());
        }
        let Some(task) = self.share_core(member, task) else { return Ok(()) };
        match task {
            Task::Core => unreachable!("`share_core` replaces this task with a waiting one"),
            Task::Mail(actor) => self.step(member, actor, Self::take_mail)?,
            Task::Timer(actor, time) if self.running(member).mailboxes[actor as usize].timer == Some(time) => {
                self.step(member, actor, Self::fire_timer)?
            }
            Task::Timer(..) => {}
            Task::CheckLink(peer) => self.check_link(member, peer),
            Task::CloseLink(peer) => self.close_link(member, peer),
            Task::PortClosed(peer) => self.report_closed_port(member, peer),
            Task::Apply => {
                self.step(member, Actor::Requests, |cluster, member, _, out| cluster.run_applier(member, out))?
            }
            Task::Sync => self.finish_sync(member)?,
            Task::Save => self.save_snapshot(member),
            Task::Maintain => self.maintain(member),
            Task::Transfer => self.transfer(member),
            Task::End { restart } => {
                self.kill(member);
                if restart {
                    self.start(member)?;
                }
            }
        }
        Ok(())
    }

    fn fire_timer(&mut self, member: MemberId, actor: Actor, out: &mut Effects) -> Checked {
        let (now, process) = (self.reading(member), self.running(member));
        process.mailboxes[actor as usize].timer = None;
        process.timed(actor).fire_timer(now, out);
        // A timer that fires, does nothing and stays due would make a real member spin.
        let idle = out.is_empty() && process.timed(actor).due().is_some_and(|due| due <= now);
        require!(!idle, "the timer of {actor:?} at member {member} fired, did nothing, and is still due");
        Ok(())
    }

    /// Schedules a task at a random time within `spread` after `earliest`. Early times are much more likely than late
    /// ones.
    pub(crate) fn add_task(&mut self, member: MemberId, earliest: Time, spread: Duration, task: Task) {
        let nanos = (spread.as_nanos() as f64 * self.random.random::<f64>().powi(3)) as u64;
        let run = self.host(member).run;
        self.schedule.add(earliest + Duration::from_nanos(nanos), Event::Local { member, run, task });
    }

    /// Puts a message into the mailbox of its actor. Each mailbox keeps its order, but is served after random delays of
    /// its own.
    pub(crate) fn post(&mut self, member: MemberId, mail: Effect) {
        let actor = Actor::of(&mail);
        if let Some(process) = &mut self.host(member).process {
            process.mailboxes[actor as usize].queue.push_back(mail);
            self.add_task(member, self.now(), self.setup.mailbox_delay, Task::Mail(actor));
        }
    }

    /// Schedules the actor's timer for its machine's deadline, unless the timer is already set to fire earlier.
    pub(crate) fn set_timer(&mut self, member: MemberId, actor: Actor) {
        let process = self.running(member);
        let Some(due) = process.timed(actor).due() else { return };
        let timer = &mut process.mailboxes[actor as usize].timer;
        if timer.is_none_or(|set_for| due < set_for) {
            *timer = Some(due);
            let time = process.clock.when_it_reads(due);
            self.add_task(member, time, Duration::ZERO, Task::Timer(actor, due));
        }
    }

    /// Runs one step of an actor, carries out its effects, and sets the actor's timer.
    fn step(
        &mut self,
        member: MemberId,
        actor: Actor,
        step: impl FnOnce(&mut Self, MemberId, Actor, &mut Effects) -> Checked,
    ) -> Checked {
        let mut effects = std::mem::take(&mut self.effects);
        step(self, member, actor, &mut effects)?;
        effects.drain_events().try_for_each(|event| self.on_machine_event(member, event))?;
        effects.drain().try_for_each(|effect| self.carry_out(member, effect))?;
        self.effects = effects;
        self.set_timer(member, actor);
        Checker::on_votes(member, self.running(member).machines.commit.votes())
    }

    fn take_mail(&mut self, member: MemberId, actor: Actor, out: &mut Effects) -> Checked {
        if actor == Actor::Requests && self.is_blocked(member) {
            return Ok(());
        }
        let now = self.reading(member);
        let process = self.hosts[member.0 as usize - 1].process.as_mut().expect("only a running member takes mail");
        let machines = &mut process.machines;
        let mut mail = process.mailboxes[actor as usize].queue.pop_front();
        mail.iter().for_each(|mail| self.trace.on_input(member, mail));
        if let Some(bug) = self.setup.bug {
            mail = mail.and_then(|mail| planted::intercept(bug, &mut process.planted, machines, now, mail, out));
        }
        match mail {
            Some(Effect::Election(input)) => handle(&mut machines.election, now, input, out),
            Some(Effect::Replication(input)) => {
                if let replication::Input::Leadership(leadership) = input
                    && leadership.leader == Some(member)
                {
                    self.checker.on_leader(member, leadership.term, machines.replication.log())?;
                }
                handle(&mut machines.replication, now, input, out);
            }
            Some(Effect::Relay(input)) => handle(&mut machines.relay, now, input, out),
            Some(Effect::Commit(input)) => handle(&mut machines.commit, now, input, out),
            Some(Effect::ConsistencyCheck(consistency::Input::Applied((index, hash)))) => {
                handle(
                    &mut machines.consistency,
                    now,
                    consistency::Input::Applied((index, hash ^ process.corruption)),
                    out,
                );
            }
            Some(Effect::ConsistencyCheck(input)) => handle(&mut machines.consistency, now, input, out),
            Some(Effect::Requests(input)) => {
                handle(&mut machines.requests, now, input, out);
                self.run_applier(member, out)?;
            }
            Some(Effect::Output(output)) => self.on_output(member, output, out)?,
            Some(other) => unreachable!("{other:?} is not addressed to a machine"),
            None => {}
        }
        Ok(())
    }

    fn on_machine_event(&mut self, member: MemberId, event: MachineEvent) -> Checked {
        self.trace.count(member, &event);
        match event {
            MachineEvent::Replication(replication::Event::OtherIncarnation) => {
                require!(
                    self.checker.are_raft_checks_off(),
                    "member {member} wrongly reports another cluster incarnation"
                );
                self.running(member).met_other_incarnation = true;
                self.trace.other_incarnation_peers += 1;
            }
            MachineEvent::Commit(commit::Event::LogRegressed { member: blamed, .. }) => {
                require!(
                    self.checker.are_raft_checks_off(),
                    "member {blamed} is wrongly reported to have lost acknowledged entries"
                );
            }
            _ => {}
        }
        Ok(())
    }

    fn carry_out(&mut self, member: MemberId, effect: Effect) -> Checked {
        self.trace.observe(member, &effect);
        match effect {
            Effect::Transmit { to, message } => to.into_iter().for_each(|to| self.transmit(member, to, &message)),
            Effect::Write(write) => self.queue_write(member, write),
            Effect::Snapshot(task) => self.queue_transfer(member, task),
            Effect::Stop(stop_reason) => {
                let process = self.running(member);
                let is_justified = match stop_reason {
                    StopReason::Diverged(_) => process.corruption != 0,
                    StopReason::Conflict(..) | StopReason::Removed | StopReason::Renumbered | StopReason::Duplicate => {
                        false
                    }
                    StopReason::UnsupportedLevel(level) => level > process.own.supported,
                };
                require!(
                    is_justified || self.checker.are_raft_checks_off(),
                    "member {member} stops although no fault justifies it: {stop_reason:?}"
                );
                self.host(member).stop_reason = Some(stop_reason);
                self.add_task(member, self.now(), Duration::ZERO, Task::End { restart: false });
            }
            Effect::Free(_) => {}
            mail => {
                if let Effect::Output(Output::Members { newest, .. }) = &mail {
                    self.allow_for_registered_duplicates(newest);
                    self.check_level(newest)?;
                    self.checker.on_membership(newest);
                }
                self.post(member, mail);
            }
        }
        Ok(())
    }
}
