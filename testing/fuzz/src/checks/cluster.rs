//! A cluster of three members' protocol machines, whose disks and links have no delay. It produces real messages and
//! log writes for the seeds, and it receives the fuzzed messages.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use protocol::{
    Change, Effect, Effects, FolderId, Founding, Level, LocalMember, Machine, Machines, Member, MemberId, Membership,
    Message, Mode, Profile, Recovered, RequestId, Settings, Time, Update, Write, election, relay, requests,
};

pub const MEMBERS: [MemberId; 3] = [MemberId(1), MemberId(2), MemberId(3)];
/// The most effects that one input may cause. A valid message or a timer causes far fewer.
const MAX_STEPS: usize = 2_000;

pub struct Cluster {
    machines: Vec<Machines>,
    now: Time,
    /// Every message sent so far, as sender, receiver and message.
    pub sent: Vec<(MemberId, MemberId, Message)>,
    /// Every log write that the first member has made so far.
    pub writes: Vec<Write>,
}

pub fn founders() -> Arc<Membership> {
    let members = MEMBERS.map(|id| Member::new(&format!("n{id}"), &format!("host{id}:2380")));
    Arc::new(Membership::founding(members.into()).expect("three names"))
}

impl Cluster {
    /// Founds a cluster, and returns once it has a leader.
    pub fn found(mode: Mode) -> Self {
        let start = |id: MemberId| {
            let folder = FolderId(id.0.into());
            let (name, founding, level) = (format!("n{id}"), Founding::MayCampaign, Level::NEWEST);
            let local = LocalMember {
                name,
                address: format!("host{id}:2380"),
                folder,
                founding,
                client_url: String::new(),
                capacity: Default::default(),
                supported: level,
                offered: level,
            };
            let settings = Settings::new(mode, Profile::Lan);
            Machines::new(local, settings, founders(), Recovered::default(), id.0.into(), Time::default())
        };
        let machines = MEMBERS.map(|id| start(id).expect("it is listed")).into();
        let mut cluster = Self { machines, now: Time::default(), sent: Vec::new(), writes: Vec::new() };
        for (local, peer) in MEMBERS.into_iter().flat_map(|local| MEMBERS.map(|peer| (local, peer))) {
            if local != peer {
                cluster.deliver(local, Effect::Relay(relay::Input::Link(peer, Some(Duration::from_millis(1)))));
            }
        }
        while cluster.machines.iter().all(|member| member.election.role() != election::RoleName::Leader) {
            assert!(cluster.now < Time(Duration::from_secs(60)), "no leader is elected");
            cluster.advance(Duration::from_millis(250));
        }
        cluster
    }

    /// Makes each member serve a write, a read and a change of membership.
    pub fn serve(&mut self) {
        for id in MEMBERS {
            let put = kv::Command::put("key".into(), "value".into()).encode();
            let update = Change::Update(Box::new(Update { id, zone: Some("zone".into()), ..Update::default() }));
            self.deliver(id, Effect::Requests(requests::Input::Write(RequestId(1), put)));
            self.deliver(id, Effect::Requests(requests::Input::Read(RequestId(2))));
            self.deliver(id, Effect::Requests(requests::Input::Change(RequestId(3), update)));
            self.advance(Duration::from_millis(100));
        }
    }

    /// Advances the clock, ticks every machine, and handles the resulting effects.
    pub fn advance(&mut self, span: Duration) {
        self.now = self.now + span;
        for (index, id) in MEMBERS.into_iter().enumerate() {
            let (member, mut out) = (&mut self.machines[index], Effects::<()>::default());
            out.collect(drop, |out| member.election.tick(self.now, out));
            out.collect(drop, |out| member.replication.tick(self.now, out));
            out.collect(drop, |out| member.relay.tick(self.now, out));
            out.collect(drop, |out| member.commit.tick(self.now, out));
            out.collect(drop, |out| member.requests.tick(self.now, out));
            out.collect(drop, |out| member.consistency.tick(self.now, out));
            self.run_effects(out.drain().map(|effect| (id, effect)).collect());
        }
    }

    /// Gives an effect to member `to`, and handles every effect that follows from it.
    pub fn deliver(&mut self, to: MemberId, effect: Effect) {
        self.run_effects([(to, effect)].into());
    }

    fn run_effects(&mut self, mut queue: VecDeque<(MemberId, Effect)>) {
        for _ in 0..MAX_STEPS {
            let Some((id, effect)) = queue.pop_front() else { return };
            let (member, now, mut effects) =
                (&mut self.machines[usize::from(id.0) - 1], self.now, Effects::<()>::default());
            let out = &mut effects;
            match effect {
                Effect::Election(input) => out.collect(drop, |out| member.election.handle(now, input, out)),
                Effect::Replication(input) => out.collect(drop, |out| member.replication.handle(now, input, out)),
                Effect::Relay(input) => out.collect(drop, |out| member.relay.handle(now, input, out)),
                Effect::Commit(input) => out.collect(drop, |out| member.commit.handle(now, input, out)),
                Effect::Requests(input) => out.collect(drop, |out| member.requests.handle(now, input, out)),
                Effect::ConsistencyCheck(input) => out.collect(drop, |out| member.consistency.handle(now, input, out)),
                Effect::Transmit { to, message } => {
                    for peer in to.into_iter().filter(|peer| MEMBERS.contains(peer)) {
                        self.sent.push((id, peer, message.clone()));
                        queue.push_back((peer, Effect::deliver(id, message.clone())));
                    }
                }
                Effect::Write(write) => {
                    Write::completions(std::slice::from_ref(&write)).for_each(|effect| out.push(effect));
                    self.writes.extend((id == MEMBERS[0]).then_some(write));
                }
                Effect::Output(protocol::Output::Apply { first, entries }) => {
                    for (offset, entry) in entries.iter().enumerate() {
                        out.collect(drop, |out| member.requests.committed(first.plus(offset), entry, out));
                    }
                }
                _ => {}
            }
            queue.extend(effects.drain().map(|effect| (id, effect)));
        }
        // The step limit was reached. After a forged message, members may exchange messages forever, because their
        // links take no time. The remaining effects are treated as lost.
    }
}
