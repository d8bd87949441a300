//! Plays the handshake between two simulated machines. The rules are those of [`protocol::handshake`], which real links
//! use too. This file stands in for the I/O: it builds each side's introduction, and carries out the decisions.

use std::hash::{DefaultHasher, Hash, Hasher};

use protocol::handshake::{self, AddressKind, Decision, ExistingLink, Introduction, MembershipTransfer, RefusalReason};
use protocol::{Claims, Effect, MemberId, replication};

use crate::Cluster;
use crate::cluster::Task;
use crate::setup::machine_at;

/// A run id that no other simulated process has. Each machine counts its own runs from the same number.
fn run_id(machine: MemberId, run: u32) -> u64 {
    u64::from(machine.0) << 32 | u64::from(run)
}

impl Cluster {
    /// Which of the addresses that the running member `viewer` knows leads to `machine`. A member does not dial a
    /// machine at an unknown address.
    pub(crate) fn address_kind(&self, viewer: MemberId, machine: MemberId) -> AddressKind {
        let row = self.host_ref(machine).file.as_ref().and_then(|file| self.process(viewer)?.peer(&file.name));
        let (Some(row), Some(file)) = (row, &self.host_ref(viewer).file) else { return AddressKind::Unknown };
        if machine_at(&row.address) == Some(machine) {
            AddressKind::Registered
        } else if file.seed.named(&row.name).is_some_and(|listed| machine_at(&listed.address) == Some(machine)) {
            AddressKind::Configured
        } else {
            AddressKind::Unknown
        }
    }

    /// Shows one member the committed membership of another, as a handshake between them would.
    pub fn show_membership(&mut self, to: MemberId, from: MemberId) {
        let committed = self.running(from).committed.clone();
        self.post(to, Effect::Replication(replication::Input::PeerMembership(committed)));
    }

    /// Runs the handshake between two running machines, and returns whether they may link.
    pub(crate) fn shake_hands(&mut self, dialler: MemberId, listener: MemberId) -> bool {
        let (dialling, listening) = (self.introduction(dialler, listener), self.introduction(listener, dialler));
        let sides = [(dialler, listener, dialling, listening), (listener, dialler, listening, dialling)];
        for (machine, peer, own, theirs) in sides {
            match handshake::membership_transfer(&own, &theirs) {
                // At version 0 a real member sends only a list of names, from which the peer learns nothing.
                Ok(MembershipTransfer::Send) if own.membership_version > 0 => self.show_membership(peer, machine),
                Ok(_) => {}
                Err(RefusalReason::OtherIncarnation) => {
                    [machine, peer].into_iter().for_each(|host| self.running(host).met_other_incarnation = true);
                    self.trace.other_incarnation_peers += 1;
                    return false;
                }
                Err(_) => return false,
            }
        }
        // Each side decides for itself. A refusal by either side ends the connection before the other side has finished
        // the probe that finding a duplicate takes.
        let decisions =
            sides.map(|(machine, peer, own, theirs)| (machine, peer, self.decide_link(machine, peer, &own, &theirs)));
        if decisions.iter().any(|(.., (decision, _))| matches!(decision, Decision::Refuse(_))) {
            return false;
        }
        decisions.into_iter().all(|(_, peer, outcome)| match outcome {
            (Decision::Duplicate { keeps_new, stops_other }, Some(linked)) => {
                if stops_other {
                    self.trace.duplicates += 1;
                    let duplicate = if keeps_new { linked } else { peer };
                    self.add_task(duplicate, self.now(), self.setup.conditions.delay, Task::End { restart: false });
                }
                keeps_new
            }
            (decision, _) => decision == Decision::Accept,
        })
    }

    /// What the process on `machine` tells the process on `peer`. Of the peer it uses only the name, which a real member
    /// learns from the certificate.
    fn introduction(&self, machine: MemberId, peer: MemberId) -> Introduction {
        let [own, other] = [machine, peer].map(|host| self.process(host).expect("both ends run"));
        let row = own.peer(&other.own.name);
        let seed_checksum = (!own.committed.is_founded()).then(|| {
            let mut hasher = DefaultHasher::new();
            own.committed.members().iter().for_each(|member| member.name.hash(&mut hasher));
            hasher.finish() as u32
        });
        Introduction {
            run_id: run_id(machine, self.host_ref(machine).run),
            membership_version: own.committed.index().0,
            seed_checksum,
            sender: Some(own.machines.me),
            receiver: row.map(|row| row.id),
            is_first_release: false,
            claims: Claims { receiver_folder: row.and_then(|row| row.folder), ..own.claims },
        }
    }

    /// What `machine` decides about a connection to `peer`, and the machine that it already has a link to under the
    /// peer's name, if any.
    fn decide_link(
        &mut self,
        machine: MemberId,
        peer: MemberId,
        own: &Introduction,
        theirs: &Introduction,
    ) -> (Decision, Option<MemberId>) {
        let linked =
            own.receiver.and_then(|id| self.process(machine)?.links.get(&id)).map(|link| (link.host, link.run));
        let decide = |cluster: &Self, is_alive| {
            let existing = linked.map(|(host, run)| ExistingLink {
                run_id: run_id(host, run),
                // The folder matters only if the linked process is alive, and it then has the folder that it claimed.
                folder: cluster.process(host).and_then(|process| process.claims.folder),
                address: cluster.address_kind(machine, host),
                has_same_address: host == peer,
                is_alive,
            });
            handshake::decide(own, theirs, cluster.address_kind(machine, peer), existing)
        };
        let linked = linked.map(|(host, _)| host);
        match decide(self, None) {
            Decision::ProbeExistingLink => {
                let is_alive = linked.and_then(|host| self.measure(machine, host)).is_some();
                (decide(self, Some(is_alive)), linked)
            }
            decision => (decision, linked),
        }
    }
}
