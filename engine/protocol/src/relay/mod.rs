//! The Relay machine decides when a round starts, which members get it next, and whether a received round is a repeat.
//! Every message to a peer also leaves through Relay, which routes it through other members if the direct link is down.
//!
//! On the leader, `pacer` and `linger` choose when to start a round, and Replication fills it. In the gossip modes the
//! round goes to the next members of the `permutation`. In mode `tree` it goes down a spanning tree, which `tree`
//! builds. `planner` replaces that tree when a link fails, a member is late, or `slowness` finds a slow relay.
//!
//! On a follower, `seen` filters out repeated rounds. Relay passes a new round on, along its own permutation or to the
//! subtree that the round names, and then hands the round to Replication.
//!
//! In mode `tree`, every member also keeps the map of working links in `links`, and spreads it with `digests`.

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
pub use crate::mail::relay::{Event, Input, Topology};
use crate::mail::{commit, replication, requests};
use crate::message::{Append, Digest, Enclosed, Relayed, Subtree};
use crate::view::View;
use crate::{Effect, Index, Leadership, Level, Machine, MemberId, Membership, Message, Mode, Term, Time, Unknown};

type Effects = crate::Effects<Event>;

/// How many nearby peers are offered as sources for a snapshot.
const NEAR_SOURCES: usize = 3;

/// A follower that doubts its leader also pings it through other members. It uses all its neighbours for that if it has
/// at most this many.
const MAX_PING_RELAYS: usize = 8;
/// With more neighbours than [`MAX_PING_RELAYS`], an indirect ping goes through this many, chosen at random.
const SAMPLED_PING_RELAYS: usize = 2;

/// The state machine that spreads rounds and routes messages. The module's documentation describes its parts.
#[derive(Debug)]
pub struct Relay {
    view: View,
    random: SmallRng,
    permutation: Permutation,
    seen: SeenRounds,
    map: LinkMap,
    /// The peers that have stopped acknowledging packets. The link map lists their links as down, although the
    /// connections have not timed out yet.
    silent: BTreeSet<MemberId>,
    /// For each member whose indirect ping has not been answered yet, the neighbour that delivered the ping. The reply
    /// goes back through that neighbour.
    pinged_through: BTreeMap<MemberId, MemberId>,
    digests: Digests,
    warmup: LinkWarmup,
    /// The most recent leader that this member has known. If this member becomes the leader, its first tree makes that
    /// previous leader a leaf, because the previous leader has probably failed.
    last_leader: Option<MemberId>,
    /// The most recently known first hop on the route to the leader.
    hop_to_leader: Option<MemberId>,
    /// Present only on the leader.
    pacer: Option<Pacer>,
    /// Present only on a leader in mode `tree`.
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

    /// Whether this member sends digests and routes messages around broken links. Only mode `tree` does so, and the
    /// other modes behave as in the gossip paper. A member that knows no leader also waits until it has made its first
    /// connections; see [`LinkWarmup`].
    fn uses_map(&self) -> bool {
        (self.view.settings.mode == Mode::Tree || self.view.leadership.mode == Mode::Tree)
            && (self.warmup.until.is_none() || self.view.leadership.leader.is_some())
    }

    /// Sends a message to each member of `to`. It is delivered locally to this member, directly where the link is up,
    /// and otherwise through other members if the link map is in use.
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

    /// Sends a message to the member `to` through each of the given neighbours, whatever the link map says.
    fn send_through(&self, neighbours: Vec<MemberId>, to: MemberId, message: Message, out: &mut Effects) {
        let (hops, message) = (self.view.membership.members().len() as u8, Enclosed::new(message));
        let relayed = Relayed { origin: self.view.me, to: vec![to], hops, message, unknown: Unknown::default() };
        out.push(Effect::Transmit { to: neighbours, message: Message::Relayed(relayed) });
    }

    /// Pings the leader through other members, to tell a dead leader from a broken link.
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

    /// The neighbour to which a message for `to` is sent. If there is no route, a follower falls back on a direct link
    /// that has gone silent but not timed out, which will deliver everything if it recovers. A leader does not fall
    /// back, because a leader that could send but not receive would keep the followers from electing another.
    fn first_hop(&mut self, to: MemberId) -> Option<MemberId> {
        self.map.route(to, &self.view).or((self.silent.contains(&to) && !self.view.leads()).then_some(to))
    }

    /// Forwards a relayed message, with one copy for each distinct first hop. A recipient without a route is skipped,
    /// and a message that has used up its hops is dropped.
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

    /// Delivers a relayed message if this member is a recipient, and forwards it to the other recipients. A relayed
    /// message inside another one is dropped.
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

    /// Passes a round on. In mode `tree` it goes to this member's children in `subtree`, each with its own subtree. In
    /// the gossip modes it goes to the next `fanout` members of the permutation. `holders` already have the round, so
    /// unlike in the gossip paper they are not sent its entries again.
    fn spread(&mut self, append: &Append, subtree: &Subtree, holders: &[MemberId], out: &mut Effects) {
        if append.mode == Mode::Tree {
            let mut leaves = Vec::new();
            for (child, subtree) in subtree.children() {
                if subtree.is_empty() {
                    leaves.push(child);
                } else {
                    self.send(vec![child], Message::Round(Append { subtree, ..append.clone() }), out);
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
        // A member that already has the round still needs this member's commit votes, so it gets the round without
        // entries.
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

    /// Handles a round from a peer: drops it if it is a repeat, and otherwise passes it on and hands it to Replication.
    /// The gossip paper also drops late rounds. Here their entries are used to fill gaps in the log.
    fn on_round(&mut self, now: Time, from: MemberId, mut append: Append, out: &mut Effects) {
        // As in the gossip paper's Version 2, votes are merged even from a repeated round. Commit gets them first, so
        // that the forwarded round carries the merged votes.
        if let Some(votes) = append.votes.take() {
            out.commit(commit::Input::Votes(append.term, votes));
        }
        let (arrival, subtree) = (self.seen.note(append.round), std::mem::take(&mut append.subtree));
        let late = arrival == Arrival::Late;
        if arrival == Arrival::Repeat || (late && append.entries.is_empty()) {
            return out.event(Event::Repeat);
        }
        // A late round is passed on only in a tree, where no other member would deliver it to the subtree.
        if !late || append.mode == Mode::Tree {
            self.spread(&append, &subtree, &[append.leader, from], out);
        }
        if !late {
            self.digests.on_round(now);
            out.event(Event::Round);
            if append.mode == Mode::Tree {
                let children = subtree.children().map(|(child, _)| child).collect();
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

    /// Tells Requests when the first hop to the leader changes, so that requests sent on the broken route are resent
    /// without waiting for their retry timer.
    fn check_route_to_leader(&mut self, out: &mut Effects) {
        let Some(leader) = self.view.leadership.leader.filter(|_| self.uses_map() && !self.view.leads()) else {
            return;
        };
        let hop = if self.map.is_up(leader) { Some(leader) } else { self.map.route(leader, &self.view) };
        if hop.is_some() && std::mem::replace(&mut self.hop_to_leader, hop) != hop {
            out.requests(requests::Input::Rerouted);
        }
    }

    /// Adopts a new membership. The permutations, the map and the tree are renewed only if the members or their zones
    /// have changed.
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

    /// Lists the peers to fetch a snapshot from: a few neighbours, and then `known_source`, which is sure to have one.
    /// Peers in this member's zone come first. Within that order the leader comes last, because it is the busiest
    /// member.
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

    /// When the leader's next round is due.
    fn round_due(&self) -> Option<Time> {
        let star = self.planner.as_ref().is_some_and(TreePlanner::is_star);
        self.pacer.as_ref()?.due(self.view.leadership.mode, star, &self.view.settings)
    }

    /// When the next digest is due.
    fn digest_due(&self) -> Option<Time> {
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
            (Input::FindSources(known_source), _) => {
                out.replication(replication::Input::Sources(self.sources(known_source)))
            }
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
            (Input::CommandsWaiting(term, commands), Some(pacer)) if term == current => {
                pacer.on_commands_waiting(commands)
            }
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
            (Input::RoundFilled { term, append, sent_through, more }, Some(pacer)) if term == current => {
                pacer.on_filled(now, sent_through, more);
                if let Some(append) = append {
                    let subtree = self.planner.as_ref().map(|planner| planner.below_leader().clone());
                    self.spread(&append, &subtree.unwrap_or_default(), &[], out);
                }
            }
            _ => {}
        }
        self.tick(now, out);
    }

    fn deadline(&self) -> Option<Time> {
        self.round_due().into_iter().chain(self.digest_due()).chain(self.warmup.until).min()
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
        if self.digest_due().is_some_and(|due| due <= now) {
            self.map.set_tree(self.planner.as_ref().map(|planner| planner.below_leader().clone()).unwrap_or_default());
            let digest = Digest { term, commit: Index(0), links: self.map.checksum() };
            out.commit(commit::Input::CompleteAndSend {
                to: self.digests.next_recipients(now, &self.map, &self.view),
                message: Message::Digest(digest),
            });
        }
    }
}
