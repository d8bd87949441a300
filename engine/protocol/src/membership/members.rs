//! The list of a cluster's members, and the rules for what makes a majority.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::capacity::Capacity;
use crate::{EntryIdentity, IncarnationId, Index, Level, MemberId, Position, TermNonces, Unknown};

pub const MAX_MEMBERS: usize = 255;

/// How strongly a member is preferred as the leader. A leader hands over its leadership to a healthy member of higher
/// priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Priority(pub u8);

impl Priority {
    /// The priority of a member that votes, but never campaigns.
    pub const NEVER: Self = Self(0);
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "`{0}` is not a priority; write a number from 1 to 255, where a higher one is preferred as leader, or \"never\""
)]
pub struct InvalidPriority(String);

impl FromStr for Priority {
    type Err = InvalidPriority;

    fn from_str(text: &str) -> Result<Self, InvalidPriority> {
        match text.trim() {
            never if never.eq_ignore_ascii_case("never") => Ok(Self::NEVER),
            number => number.parse().map(Self).map_err(|_| InvalidPriority(text.to_owned())),
        }
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NEVER { formatter.pad("never") } else { self.0.fmt(formatter) }
    }
}

impl Default for Priority {
    fn default() -> Self {
        Self(100)
    }
}

/// Identifies one data folder. It is drawn at random, and a folder that was emptied or found damaged gets a new id. So
/// the cluster can tell that a member has forgotten its votes and entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[serde(rename = "v")]
    Voter,
    /// The member follows the log and serves clients, but has no vote.
    #[serde(rename = "l")]
    Learner,
    /// The member is a learner for now. The leader makes it a voter once it has caught up.
    #[serde(rename = "j")]
    Joining,
}

record! {
    /// One member, as the membership lists it.
    pub struct Member {
        pub id: MemberId,
        pub name: String,
        /// The address at which peers dial the member, as `host:port`.
        pub address: String,
        pub zone: Option<String>,
        pub priority: Priority,
        pub role: Role,
        /// The member's registered data folder. Only votes and acknowledgements from this folder count as the member's.
        /// A voter without a registered folder is like a voter that is down: it raises the size of a majority, but
        /// cannot be part of one.
        pub folder: Option<FolderId>,
        /// The URL at which clients reach the member, as the member has reported it to the leader.
        pub client_url: String,
        /// Whether the member's peer URL was given with `http://`. This only affects how the URL is listed, because
        /// tools expect to find the URL that they gave. The member's links use TLS either way.
        pub is_http: bool = false,
        /// How much the member can hold, as it has reported to the leader. It is listed from feature level 6 on.
        pub capacity: Capacity = Capacity::default(),
        ..unknown
    }
}

record! {
    /// The members of a cluster, which Raft calls a configuration, together with the cluster's feature level and
    /// incarnation id.
    pub struct Membership {
        /// The index of the log entry that holds this membership, or 0 for the peer list from which a new cluster is
        /// founded.
        pub(crate) index: Index,
        pub(crate) members: Vec<Member>,
        /// The id that the next added member gets.
        pub(crate) next_id: MemberId,
        pub(crate) level: Level = Level::FIRST,
        /// The cluster incarnation id, which exists from feature level 2 on.
        pub(crate) incarnation: Option<IncarnationId> = None,
        /// The nonces of the last terms up to this membership's entry. A handshake passes on a membership without the
        /// log, and the nonces show which log the membership comes from.
        pub(crate) term_nonces: TermNonces = TermNonces::default(),
        ..unknown
    }
}

/// Why a peer list cannot found a cluster.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidMembers {
    #[error("a cluster has 1 to {MAX_MEMBERS} members, not {0}; correct the `[[peers]]` list")]
    Count(usize),
    #[error("the member `{0}` is listed twice in `[[peers]]`; remove or rename one")]
    Repeated(String),
    #[error("every member has priority `never`, so none could lead; give at least one member a priority from 1 to 255")]
    NoneElectable,
}

impl Member {
    /// Creates a voter with the default priority, no zone, and no id yet.
    pub fn new(name: &str, address: &str) -> Self {
        Self {
            id: MemberId(0),
            name: name.to_owned(),
            address: address.to_owned(),
            zone: None,
            priority: Priority::default(),
            role: Role::Voter,
            folder: None,
            client_url: String::new(),
            is_http: false,
            capacity: Capacity::default(),
            unknown: Unknown::default(),
        }
    }
}

impl Membership {
    /// Makes the membership from which a cluster is founded, out of a peer list. The members get ids from 1 in the
    /// order of their names, so the order of the list does not matter.
    pub fn founding(mut members: Vec<Member>) -> Result<Self, InvalidMembers> {
        if !(1..=MAX_MEMBERS).contains(&members.len()) {
            return Err(InvalidMembers::Count(members.len()));
        }
        members.sort_by(|left, right| left.name.cmp(&right.name));
        if let Some(pair) = members.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(InvalidMembers::Repeated(pair[0].name.clone()));
        }
        if members.iter().all(|member| member.priority == Priority::NEVER) {
            return Err(InvalidMembers::NoneElectable);
        }
        for (member, id) in members.iter_mut().zip(1..) {
            member.id = MemberId(id);
        }
        let next_id = MemberId(members.len() as u16 + 1);
        Ok(Self {
            index: Index(0),
            members,
            next_id,
            level: Level::FIRST,
            incarnation: None,
            term_nonces: TermNonces::default(),
            unknown: Unknown::default(),
        })
    }

    pub fn index(&self) -> Index {
        self.index
    }

    pub fn next_id(&self) -> MemberId {
        self.next_id
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn incarnation(&self) -> Option<IncarnationId> {
        self.incarnation
    }

    /// The cluster incarnation id of a member whose newest membership is `self`, and whose committed one is
    /// `committed`.
    ///
    /// The id in a new cluster's first membership is valid even before that is committed, because founding needs every
    /// member's vote, so no other founding can replace it. The id that an existing cluster gets when its feature level
    /// rises is valid only once it is committed.
    pub fn valid_incarnation(&self, committed: &Self) -> Option<IncarnationId> {
        if committed.is_founded() { committed.incarnation } else { self.incarnation }
    }

    /// The position of the entry that holds this membership. It is `None` at feature level 1, which does not record the
    /// term.
    pub(crate) fn position(&self) -> Option<Position> {
        Some(Position { term: self.term_nonces.term_at(self.index)?, index: self.index })
    }

    /// Whether this membership is known to come from a log that conflicts with the entry `identity`.
    pub(crate) fn contradicts(&self, identity: EntryIdentity) -> bool {
        self.position().is_some_and(|end| self.term_nonces.contradicts(end, identity))
    }

    /// A copy of this membership at a higher feature level. If the new level needs an incarnation id and the cluster
    /// has none yet, `drawn` becomes that id.
    pub(crate) fn raised(&self, level: Level, drawn: IncarnationId) -> Self {
        Self { level, incarnation: self.incarnation.or((level >= Level::INCARNATION).then_some(drawn)), ..self.clone() }
    }

    /// Whether this membership is newer than `other`. At equal indexes, the one with the higher feature level is the
    /// newer. Two copies of one membership can differ in their levels because release 0.1.0 drops the level from a
    /// membership that it saves.
    pub(crate) fn is_after(&self, other: &Self) -> bool {
        (self.index, self.level) > (other.index, other.level)
    }

    /// Whether this membership comes from a cluster's log, and not from the peer list of a config file.
    pub fn is_founded(&self) -> bool {
        self.index > Index(0)
    }

    /// The newer of two memberships, or `first` if neither is newer.
    pub fn newer<'a>(first: &'a Arc<Self>, second: &'a Arc<Self>) -> &'a Arc<Self> {
        if second.is_after(first) { second } else { first }
    }

    /// The membership that is in force at `index`, out of a log's `memberships` in their order. If all of them are
    /// later than `index`, the first one is returned.
    pub(crate) fn in_force(memberships: &[Arc<Self>], index: Index) -> &Arc<Self> {
        memberships.iter().rfind(|members| members.index <= index).unwrap_or(&memberships[0])
    }

    /// All members, in the order of their ids.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|row| &self.members[row])
    }

    pub(crate) fn member_mut(&mut self, id: MemberId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id)
    }

    pub fn is_voter(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| member.role == Role::Voter)
    }

    /// Whether the member's votes and acknowledgements count towards a majority. They do if it is a voter with a
    /// registered data folder. Before the cluster is founded no folder is registered, and every voter counts.
    pub fn counts_in_majority(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| self.adds_to_majority(member))
    }

    fn adds_to_majority(&self, member: &Member) -> bool {
        member.role == Role::Voter && (member.folder.is_some() || !self.is_founded())
    }

    /// Whether `folder` is the member's registered data folder.
    pub fn is_registered(&self, id: MemberId, folder: FolderId) -> bool {
        self.member(id).is_some_and(|member| member.folder == Some(folder))
    }

    /// Whether two members are in the same zone. All members without a zone count as one zone.
    pub(crate) fn share_zone(&self, one: MemberId, other: MemberId) -> bool {
        let zone = |id| self.member(id).and_then(|member| member.zone.as_deref());
        zone(one) == zone(other)
    }

    pub fn named(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }

    /// The member's priority, or [`Priority::NEVER`] if its vote does not count, since such a member may not lead.
    pub fn priority(&self, id: MemberId) -> Priority {
        self.member(id).filter(|member| self.adds_to_majority(member)).map_or(Priority::NEVER, |member| member.priority)
    }

    pub fn others(&self, me: MemberId) -> impl Iterator<Item = MemberId> + '_ {
        self.members.iter().map(|member| member.id).filter(move |&id| id != me)
    }

    pub fn voters(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.members.iter().filter(|member| member.role == Role::Voter).map(|member| member.id)
    }

    /// The voter with the least memory for the index, among those that have reported theirs.
    pub fn smallest_voter(&self) -> Option<&Member> {
        let reported = self.members.iter().filter(|it| it.role == Role::Voter && it.capacity.index_bytes > 0);
        reported.min_by_key(|member| member.capacity.index_bytes)
    }

    /// Whether so many voters are short of disk space that the others are no majority.
    pub fn is_short_of_disk(&self) -> bool {
        let short = self.members.iter().filter(|it| it.role == Role::Voter && it.capacity.is_short_of_disk);
        2 * short.count() >= self.voters().count().max(1)
    }

    /// Whether the members for which `includes` returns true are a majority of the voters. A voter without a registered
    /// data folder is never part of that majority, but is included in the number of voters.
    pub fn is_majority(&self, includes: impl Fn(MemberId) -> bool) -> bool {
        self.members.iter().filter(|member| self.adds_to_majority(member) && includes(member.id)).count()
            > self.voters().count() / 2
    }

    /// Whether the cluster would survive if this member lost its data: the other voters are a majority, and one of them
    /// may lead. They could then elect a leader, and register the member's new data folder.
    pub fn can_spare(&self, id: MemberId) -> bool {
        self.is_majority(|other| other != id) && self.others(id).any(|other| self.priority(other) != Priority::NEVER)
    }

    /// The highest value that a majority of the voters has reached, where `reached` gives each voter's value. With
    /// matched indexes, this is the index that Raft's leader may commit. A voter whose vote does not count has the
    /// default value.
    pub fn majority_reached<T: Ord + Copy + Default>(&self, reached: impl Fn(MemberId) -> T) -> T {
        let voters = self.members.iter().filter(|member| member.role == Role::Voter);
        let mut values: Vec<T> = voters
            .map(|member| if self.adds_to_majority(member) { reached(member.id) } else { T::default() })
            .collect();
        match values.len().checked_sub(1) {
            Some(last) => *values.select_nth_unstable(last / 2).1,
            None => T::default(),
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    pub fn cluster_of(size: usize) -> Membership {
        Membership::founding(
            (1..=size).map(|number| Member::new(&format!("n{number:03}"), &format!("host{number}"))).collect(),
        )
        .unwrap()
    }

    #[test]
    fn majority_reached_agrees_with_counting() {
        let mut random = SmallRng::seed_from_u64(1);
        for size in (1..=12).cycle().take(2000) {
            let values: Vec<u64> = (0..=size).map(|_| random.random_range(0..6)).collect();
            let on_majority = |value: &u64| values[1..].iter().filter(|&held| held >= value).count() * 2 > size;
            let cluster = cluster_of(size);
            assert_eq!(Some(cluster.majority_reached(|id| values[id.0 as usize])), (0..6).rfind(on_majority));
            assert_eq!(cluster.is_majority(|id| values[id.0 as usize] >= 3), on_majority(&3));
        }
    }

    #[test]
    fn a_bad_peer_list_is_refused() {
        let founding = |names: &[&str]| Membership::founding(names.iter().map(|name| Member::new(name, "")).collect());
        assert_eq!(founding(&[]), Err(InvalidMembers::Count(0)));
        assert_eq!(founding(&["a"; 256]), Err(InvalidMembers::Count(256)));
        assert_eq!(founding(&["a", "b", "a"]), Err(InvalidMembers::Repeated("a".into())));
        let never = Member { priority: Priority::NEVER, ..Member::new("a", "") };
        assert_eq!(Membership::founding(vec![never]), Err(InvalidMembers::NoneElectable));
        assert_eq!(founding(&["b", "a"]), founding(&["a", "b"]));
    }
}
