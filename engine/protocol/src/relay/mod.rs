//! Relay owns the round counter, the permutation, the tree and the link map: it decides when a round starts, who gets
//! it next, and what is a repeat. Every message to a peer leaves through it, by another member if need be.

mod digests;
mod linger;
mod links;
mod pacer;
mod permutation;
mod planner;
mod seen;
mod slowness;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use self::digests::{Digests, LinkWarmup};
use self::links::LinkMap;
use self::pacer::Pacer;
use self::permutation::Permutation;
use self::planner::TreePlanner;
use self::seen::{Arrival, SeenRounds};
use crate::mail::commit;
pub use crate::mail::relay::{Event, Input, Topology};
use crate::mail::{replication, requests};
use crate::message::{Append, Digest, Enclosed, Relayed, Subtree};
use crate::view::View;
use crate::{Effect, Index, Leadership, Level, Machine, MemberId, Membership, Message, Mode, Term, Time, Unknown};

type Effects = crate::Effects<Event>;

const NEAR_SOURCES: usize = 3;

/// An indirect ping goes through every neighbour in a cluster with no more than this many, and else through a few.
const MAX_PING_RELAYS: usize = 8;
const SAMPLED_PING_RELAYS: usize = 2;

#[derive(Debug)]
pub struct Relay {
    view: View,
    random: SmallRng,
    permutation: Permutation,
    seen: SeenRounds,
    map: LinkMap,
    /// The peers whose links the map has as down, though they are still open.
    silent: BTreeSet<MemberId>,
    /// For each member with a ping to be answered, the neighbour through which that came.
    pinged_through: BTreeMap<MemberId, MemberId>,
    digests: Digests,
    warmup: LinkWarmup,
    last_leader: Option<MemberId>,
    /// The last first hop that was known on the way to the leader.
    hop_to_leader: Option<MemberId>,
    /// Present on the leader; the planner only in mode `tree`.
    pacer: Option<Pacer>,
    planner: Option<TreePlanner>,
}

impl Relay {
    pub(crate) fn new(view: View, mut random: SmallRng, now: Time) -> Self {
        Self {
            permutation: Permutation::new(view.others(), &mut random),
            seen: SeenRounds::default(),
            map: LinkMap::new(&view),
            silent: BTreeSet::new(),
            pinged_through: BTreeMap::new(),
            digests: Digests::new(&view, &mut random, now),
            random,
            warmup: LinkWarmup::default(),
            last_leader: None,
            hop_to_leader: None,
            pacer: None,
            planner: None,
            view,
        }
    }

    /// The other modes stay as the paper has them, with no digests and no relayed messages.
    fn uses_map(&self) -> bool {
        (self.view.settings.mode == Mode::Tree || self.view.leadership.mode == Mode::Tree)
            && (self.warmup.until.is_none() || self.view.leadership.leader.is_some())
    }

    fn send(&mut self, mut to: Vec<MemberId>, message: Message, out: &mut Effects) {
        let me = self.view.me;
        if to.extract_if(.., |id| *id == me).count() > 0 {
            if to.is_empty() {
                return out.push(Effect::deliver(me, message));
            }
            out.push(Effect::deliver(me, message.clone()));
        }
        if let (Message::Pong(_), &[asker]) = (&message, &to[..])
            && let Some(neighbour) = self.pinged_through.remove(&asker)
        {
            return self.send_through(vec![neighbour], asker, message, out);
        }
        if self.uses_map() && !to.iter().all(|&id| self.map.is_up(id)) {
            let far = to.extract_if(.., |id| !self.map.is_up(*id)).collect();
            let hops = self.view.membership.members().len() as u8;
            let message = Enclosed::new(message.clone());
            self.pass_on(Relayed { origin: me, to: far, hops, message, unknown: Unknown::default() }, out);
        }
        if !to.is_empty() {
            out.push(Effect::Transmit { to, message });
        }
    }

    fn send_through(&self, neighbours: Vec<MemberId>, to: MemberId, message: Message, out: &mut Effects) {
        let (hops, message) = (self.view.membership.members().len() as u8, Enclosed::new(message));
        let relayed = Relayed { origin: self.view.me, to: vec![to], hops, message, unknown: Unknown::default() };
        out.push(Effect::Transmit { to: neighbours, message: Message::Relayed(relayed) });
    }

    fn ping_indirectly(&mut self, leader: MemberId, term: Term, out: &mut Effects) {
        let mut neighbours: Vec<_> = self.map.neighbours().filter(|&id| id != leader).collect();
        if neighbours.len() > MAX_PING_RELAYS {
            neighbours.shuffle(&mut self.random);
            neighbours.truncate(SAMPLED_PING_RELAYS);
        }
        if self.uses_map() && !neighbours.is_empty() {
            self.send_through(neighbours, leader, Message::Ping(term), out);
        }
    }

    /// A silent link is better than no way, as it delivers all if it comes back. But a leader does not use it: were
    /// the leader only deaf, its rounds would keep the followers from replacing it.
    fn first_hop(&mut self, to: MemberId) -> Option<MemberId> {
        self.map.route(to, &self.view).or((self.silent.contains(&to) && !self.view.leads()).then_some(to))
    }

    /// Sends one copy to each first hop. What has no way, or no hops left, is dropped.
    fn pass_on(&mut self, relayed: Relayed, out: &mut Effects) {
        let Some(hops) = relayed.hops.checked_sub(1) else { return };
        let mut by_hop: BTreeMap<MemberId, Vec<MemberId>> = BTreeMap::new();
        for &member in &relayed.to {
            if let Some(hop) = self.first_hop(member) {
                by_hop.entry(hop).or_default().push(member);
            }
        }
        for (hop, to) in by_hop {
            let message = Message::Relayed(Relayed { to, hops, ..relayed.clone() });
            out.push(Effect::Transmit { to: vec![hop], message });
        }
    }

    fn on_relayed(&mut self, from: MemberId, mut relayed: Relayed, out: &mut Effects) {
        if matches!(relayed.message.message(), Some(Message::Relayed(_))) {
            return;
        }
        if relayed.to.extract_if(.., |id| *id == self.view.me).count() > 0
            && let Some(message) = relayed.message.message()
        {
            if matches!(message, Message::Ping(_)) && self.view.membership.member(relayed.origin).is_some() {
                self.pinged_through.insert(relayed.origin, from);
            }
            out.push(Effect::deliver(relayed.origin, message.clone()));
        }
        if !relayed.to.is_empty() {
            out.event(Event::Relayed);
            self.pass_on(relayed, out);
        }
    }

    /// Sends a round down the tree that it carries, or one step along the permutation. `holders` are known to have it.
    fn spread(&mut self, append: &Append, below: &Subtree, holders: &[MemberId], out: &mut Effects) {
        if append.mode == Mode::Tree {
            let mut leaves = Vec::new();
            for (child, below) in below.children() {
                if below.is_empty() {
                    leaves.push(child);
                } else {
                    self.send(vec![child], Message::Round(Append { below, ..append.clone() }), out);
                }
            }
            if !leaves.is_empty() {
                self.send(leaves, Message::Round(append.clone()), out);
            }
            return;
        }
        let fanout = self.view.settings.fanout;
        if append.mode != Mode::GossipCommit {
            let to = self.permutation.walk(fanout, holders);
            return self.send(to, Message::Round(append.clone()), out);
        }
        // A holder still needs the votes.
        let mut to = self.permutation.walk(fanout, &[]);
        let votes_only: Vec<_> = to.extract_if(.., |id| holders.contains(id) && !append.entries.is_empty()).collect();
        if !votes_only.is_empty() {
            let message = Message::Round(Append { entries: Vec::new(), ..append.clone() });
            out.commit(commit::Input::CompleteAndSend { to: votes_only, message });
        }
        if !to.is_empty() {
            out.commit(commit::Input::CompleteAndSend { to, message: Message::Round(append.clone()) });
        }
    }

    fn on_round(&mut self, now: Time, from: MemberId, mut append: Append, out: &mut Effects) {
        // Votes are merged from repeats too, and before the round is passed on.
        if let Some(votes) = append.votes.take() {
            out.commit(commit::Input::Votes(append.term, votes));
        }
        let (arrival, below) = (self.seen.note(append.round), std::mem::take(&mut append.below));
        let late = arrival == Arrival::Late;
        if arrival == Arrival::Repeat || (late && append.entries.is_empty()) {
            return out.event(Event::Repeat);
        }
        // In a tree nobody else would bring a late round to the members below.
        if !late || append.mode == Mode::Tree {
            self.spread(&append, &below, &[append.leader, from], out);
        }
        if !late {
            self.digests.on_round(now);
            out.event(Event::Round);
            if append.mode == Mode::Tree {
                let children = below.children().map(|(child, _)| child).collect();
                out.commit(commit::Input::TreePosition { term: append.term, parent: from, children });
            }
        }
        out.replication(replication::Input::Round { from, append, late });
    }

    fn on_peer(&mut self, now: Time, from: MemberId, message: Message, out: &mut Effects) {
        match message {
            Message::Relayed(relayed) => self.on_relayed(from, relayed, out),
            Message::Links { rows, whole } => {
                self.map.merge(&rows, &self.view);
                self.check_route_to_leader(out);
                let rows = if whole { self.map.newer_than(&rows) } else { Vec::new() };
                if !rows.is_empty() {
                    self.send(vec![from], Message::Links { rows, whole: false }, out);
                }
            }
            Message::Digest(digest) => {
                if digest.links != self.map.checksum() {
                    self.send(vec![from], Message::Links { rows: self.map.newer_than(&[]), whole: true }, out);
                }
                if digest.term >= self.view.leadership.term {
                    out.replication(replication::Input::Peer(from, Message::Digest(digest)));
                }
            }
            round => {
                if let Some(Message::Round(append)) = out.admit(self.view.leadership.term, from, round) {
                    self.on_round(now, from, append, out);
                }
            }
        }
    }

    fn on_leadership(&mut self, now: Time, leadership: Leadership) {
        if leadership.term != self.view.leadership.term {
            self.seen = SeenRounds::default();
        }
        self.view.leadership = leadership;
        self.pacer = self.view.leads().then(|| Pacer::new(now));
        let plans_tree = self.view.leads() && leadership.mode == Mode::Tree;
        self.planner = plans_tree.then(|| TreePlanner::new(now, self.last_leader, &self.map, &self.view));
        self.last_leader = leadership.leader.or(self.last_leader);
        self.hop_to_leader = leadership.leader;
    }

    fn on_link(&mut self, now: Time, peer: MemberId, round_trip: Option<Duration>, out: &mut Effects) {
        if round_trip.is_none() && self.map.is_up(peer) {
            self.digests.on_link_down(now, peer, &self.view);
        }
        if round_trip.is_some() {
            self.warmup.on_link_up(now, peer, &self.view);
        }
        self.map.set_link(peer, round_trip, &self.view);
        self.check_route_to_leader(out);
    }

    /// Requests that took a way that has broken need not wait for their next retry.
    fn check_route_to_leader(&mut self, out: &mut Effects) {
        let Some(leader) = self.view.leadership.leader.filter(|_| self.uses_map() && !self.view.leads()) else {
            return;
        };
        let way = if self.map.is_up(leader) { Some(leader) } else { self.map.route(leader, &self.view) };
        if way.is_some() && std::mem::replace(&mut self.hop_to_leader, way) != way {
            out.requests(requests::Input::Rerouted);
        }
    }

    fn on_membership(&mut self, now: Time, membership: Arc<Membership>, out: &mut Effects) {
        let before = std::mem::replace(&mut self.view.membership, membership);
        let shape = |members: &Membership| {
            members.members().iter().map(|member| (member.id, member.zone.clone())).collect::<Vec<_>>()
        };
        if shape(&before) != shape(&self.view.membership) {
            self.permutation = Permutation::new(self.view.others(), &mut self.random);
            self.digests = Digests::new(&self.view, &mut self.random, now);
            self.map.on_membership(&self.view);
            if let Some(planner) = &mut self.planner {
                planner.on_membership(now, &self.map, &self.view, out);
            }
        }
    }

    /// A few near peers, and last the one that is sure to have a snapshot. The leader has enough to do.
    fn sources(&self, known_source: MemberId) -> Vec<MemberId> {
        let zone = |id| self.view.membership.member(id).map(|member| &member.zone);
        let mut sources: Vec<MemberId> = self.map.neighbours().collect();
        sources.sort_by_key(|&id| {
            (zone(id) != zone(self.view.me), Some(id) == self.view.leadership.leader, self.map.round_trip(id))
        });
        sources.truncate(NEAR_SOURCES);
        if !sources.contains(&known_source) {
            sources.push(known_source);
        }
        sources
    }

    fn round_due(&self) -> Option<Time> {
        let star = self.planner.as_ref().is_some_and(TreePlanner::is_star);
        self.pacer.as_ref()?.due(self.view.leadership.mode, star, &self.view.settings)
    }

    fn gossip_due(&self) -> Option<Time> {
        self.uses_map().then(|| self.digests.due(&self.warmup, &self.map, &self.view))
    }
}

impl Machine for Relay {
    type Input = Input;
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        let current = self.view.leadership.term;
        match (input, &mut self.pacer) {
            (Input::Send { to, message }, _) => return self.send(to, message, out),
            (Input::SendToHead { zone_of, message }, _) => {
                let head = self.planner.as_ref().and_then(|planner| planner.head(zone_of, &self.view));
                return self.send(head.into_iter().collect(), message, out);
            }
            (Input::Peer(from, message), _) => self.on_peer(now, from, message, out),
            (Input::Leadership(leadership), _) => self.on_leadership(now, leadership),
            (Input::Membership(membership), _) => self.on_membership(now, membership, out),
            (Input::ReportTopology, _) => out.event(Event::Topology(self.map.topology(&self.view))),
            (Input::FindSources(known_source), _) => out.replication(replication::Input::Sources(self.sources(known_source))),
            (Input::Link(peer, round_trip), _) => {
                self.silent.remove(&peer);
                self.on_link(now, peer, round_trip, out);
            }
            (Input::Silent(peer), _) if self.view.membership.level() >= Level::FAILOVER => {
                self.silent.insert(peer);
                self.on_link(now, peer, None, out);
            }
            (Input::PingIndirectly(leader, term), _) => return self.ping_indirectly(leader, term, out),
            (Input::RoundWanted(term), Some(pacer)) if term == current => pacer.on_work(),
            (Input::CommandsWaiting(term, commands), Some(pacer)) if term == current => pacer.on_commands_waiting(commands),
            (Input::QuorumReached { term, commit, confirmed }, Some(pacer)) if term == current => {
                pacer.on_quorum_reached(now, commit, confirmed);
            }
            (Input::ProgressVector(term, progress_vector), Some(pacer)) if term == current => {
                if let Some(planner) = &mut self.planner
                    && planner.inspect(now, &progress_vector, pacer.commit_time(), &self.map, &self.view, out)
                {
                    pacer.hurry_next_round();
                }
            }
            (Input::Delays(term, delays), _) if term == current => {
                if let Some(planner) = &mut self.planner {
                    planner.on_delays(&delays, &self.map, &self.view, out);
                }
            }
            (Input::RoundFilled { term, append, carried, more }, Some(pacer)) if term == current => {
                pacer.on_filled(now, carried, more);
                if let Some(append) = append {
                    let below = self.planner.as_ref().map(|planner| planner.below_leader().clone());
                    self.spread(&append, &below.unwrap_or_default(), &[], out);
                }
            }
            _ => {}
        }
        self.tick(now, out);
    }

    fn deadline(&self) -> Option<Time> {
        self.round_due().into_iter().chain(self.gossip_due()).chain(self.warmup.until).min()
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        let term = self.view.leadership.term;
        self.warmup.until.take_if(|until| *until <= now);
        if self.round_due().is_some_and(|due| due <= now)
            && let Some(pacer) = &mut self.pacer
        {
            let round = pacer.start(now);
            self.seen.note(round);
            self.digests.on_round(now);
            out.event(Event::Round);
            out.replication(replication::Input::StartRound(term, round));
        }
        if self.gossip_due().is_some_and(|due| due <= now) {
            self.map.set_tree(self.planner.as_ref().map(|planner| planner.below_leader().clone()).unwrap_or_default());
            let digest = Digest { term, commit: Index(0), links: self.map.checksum() };
            out.commit(commit::Input::CompleteAndSend {
                to: self.digests.next_recipients(now, &self.map, &self.view),
                message: Message::Digest(digest),
            });
        }
    }
}
