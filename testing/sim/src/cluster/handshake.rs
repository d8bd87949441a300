//! What two machines make of each other when one dials, by the rules that real links go by.

use std::cmp::Ordering;

use protocol::handshake::{Objection, Place, Ruling};
use protocol::{Claims, Effect, MemberId, replication};

use crate::Cluster;
use crate::cluster::Task;
use crate::host::Process;
use crate::setup::machine_at;

fn claims(own: &Process, other: &Process) -> Claims {
    Claims { receiver_folder: own.peer(&other.own.name).and_then(|peer| peer.folder), ..own.claims }
}

/// Peer lists must hold the same names, and each side must know the other by the id that it goes by.
fn agree(one: &Process, other: &Process) -> bool {
    let knows = |own: &Process, peer: &Process| own.peer(&peer.own.name).is_some_and(|row| row.id == peer.machines.me);
    let [names, theirs] = [one, other].map(|side| side.committed.members().iter().map(|member| &member.name));
    knows(one, other)
        && knows(other, one)
        && (one.committed.is_founded() || other.committed.is_founded() || names.eq(theirs))
}

impl Cluster {
    /// Where a machine is, as a running member sees it. The member dials it unless it is elsewhere.
    pub(crate) fn place(&self, viewer: MemberId, machine: MemberId) -> Place {
        let row = self.host_ref(machine).file.as_ref().and_then(|file| self.process(viewer)?.peer(&file.name));
        let (Some(row), Some(file)) = (row, &self.host_ref(viewer).file) else { return Place::Elsewhere };
        if machine_at(&row.address) == Some(machine) {
            Place::Recorded
        } else if file.seed.named(&row.name).is_some_and(|listed| machine_at(&listed.address) == Some(machine)) {
            Place::Listed
        } else {
            Place::Elsewhere
        }
    }

    /// Shows one member the committed membership of another, as a handshake between them would.
    pub fn show_membership(&mut self, to: MemberId, from: MemberId) {
        let committed = self.running(from).committed.clone();
        self.post(to, Effect::Replication(replication::Input::PeerMembership(committed)));
    }

    /// Returns whether the two running machines may link.
    pub(crate) fn shake_hands(&mut self, dialler: MemberId, listener: MemberId) -> bool {
        let [one, other] = [dialler, listener].map(|host| self.process(host).expect("both ends run"));
        let (own, theirs) = (claims(one, other), claims(other, one));
        let acquainted = agree(one, other);
        if own.is_foreign(&theirs, acquainted) {
            [dialler, listener].into_iter().for_each(|host| self.running(host).met_other_incarnation = true);
            self.trace.foreign_peers += 1;
            return false;
        }
        let (their_place, own_place) = (self.place(dialler, listener), self.place(listener, dialler));
        let objection = own.objection(&theirs, their_place);
        let their_objection = theirs.objection(&own, own_place);
        let order = one.committed.index().cmp(&other.committed.index());
        match order {
            Ordering::Less => self.show_membership(dialler, listener),
            Ordering::Greater => self.show_membership(listener, dialler),
            Ordering::Equal => {}
        }
        if !acquainted {
            return false;
        }
        // Each side decides for itself, but a ruling takes longer than a refusal.
        let sides = [
            (dialler, listener, objection, own.can_stop_twin(&theirs, their_place) && order.is_ge()),
            (listener, dialler, their_objection, theirs.can_stop_twin(&own, own_place) && order.is_le()),
        ];
        let is_refused = |&(judge, newcomer, objection, _): &(_, _, Option<Objection>, _)| {
            let rival = self.rival(judge, newcomer).map(|rival| self.place(judge, rival));
            let peer = if newcomer == dialler { &own } else { &theirs };
            objection.is_some_and(|objection| !rival.is_some_and(|place| objection.suggests_twin(peer, place)))
        };
        !sides.iter().any(is_refused)
            && sides.into_iter().all(|(judge, newcomer, _, informed)| self.prefers(judge, newcomer, informed))
    }

    /// Another live process that a member has a link to under the newcomer's name.
    fn rival(&mut self, judge: MemberId, newcomer: MemberId) -> Option<MemberId> {
        let host = self.process(judge)?.links.get(&self.process(newcomer)?.machines.me)?.host;
        Some(host).filter(|&rival| rival != newcomer && self.measure(judge, rival).is_some())
    }

    /// Whether a member takes a newcomer in place of any rival.
    fn prefers(&mut self, judge: MemberId, newcomer: MemberId, informed: bool) -> bool {
        let Some(rival) = self.rival(judge, newcomer) else { return true };
        let copies = self.host_ref(rival).folder == self.host_ref(newcomer).folder;
        let ruling = Ruling::between(self.place(judge, rival), self.place(judge, newcomer), copies, informed);
        if ruling.stops_twin {
            self.trace.twins += 1;
            let twin = if ruling.takes_newcomer { rival } else { newcomer };
            self.add_task(twin, self.now(), self.setup.conditions.delay, Task::End { restart: false });
        }
        ruling.takes_newcomer
    }
}
