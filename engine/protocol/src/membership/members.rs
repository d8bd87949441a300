//! Who is in the cluster, and the arithmetic of majorities.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{EntryIdentity, IncarnationId, Index, Level, MemberId, Position, TermNonces, Unknown};

pub const MAX_MEMBERS: usize = 255;

/// A leader hands over to a fit member of higher priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Priority(pub u8);

impl Priority {
    /// The member votes, but does not campaign.
    pub const NEVER: Self = Self(0);
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not a priority; write a number from 1 to 255, where the higher leads, or \"never\"")]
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

/// Drawn at random for a member's data folder. A folder that was emptied or damaged gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[serde(rename = "v")]
    Voter,
    /// Follows the log and serves clients, without a vote.
    #[serde(rename = "l")]
    Learner,
    /// A learner that becomes a voter once it has caught up.
    #[serde(rename = "j")]
    Joining,
}

record! {
    pub struct Member {
        pub id: MemberId,
        pub name: String,
        /// Where peers dial it, as `host:port`.
        pub address: String,
        pub zone: Option<String>,
        pub priority: Priority,
        pub role: Role,
        /// The one data folder whose votes and acknowledgements count as this member's. With none, a voter still
        /// raises the size of a majority, but adds nothing to one.
        pub folder: Option<FolderId>,
        /// Where clients reach it, as it has said itself.
        pub client_url: String,
        /// It was given with an `http://` peer URL, which tools expect to find listed. Its links have TLS all the same.
        pub is_http: bool = false,
        ..unknown
    }
}

record! {
    pub struct Membership {
        /// The entry that holds it, or 0 for a peer list that seeds a new cluster.
        pub(crate) index: Index,
        pub(crate) members: Vec<Member>,
        pub(crate) next_id: MemberId,
        pub(crate) level: Level = Level::FIRST,
        /// Present from feature level 2 on.
        pub(crate) incarnation: Option<IncarnationId> = None,
        /// The lineage of the log up to its entry. Handshakes pass a membership on without the log, and this shows
        /// which log it is from.
        pub(crate) term_nonces: TermNonces = TermNonces::default(),
        ..unknown
    }
}

/// A peer list that cannot found a cluster.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidMembers {
    #[error("a cluster has 1 to {MAX_MEMBERS} members, not {0}")]
    Count(usize),
    #[error("the member `{0}` is listed twice")]
    Repeated(String),
    #[error("every member has priority `never`, so none could lead")]
    NoneElectable,
}

impl Member {
    /// A member that has no number yet.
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
            unknown: Unknown::default(),
        }
    }
}

impl Membership {
    /// Numbers the members from 1 by name, so that the order of a peer list does not matter.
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

    /// The history of a member whose newest membership this is. A founding needs every founder's vote, so no other
    /// can replace it, and its id counts at once. The id that comes with a rise in level counts once it is committed.
    pub fn incarnation_given(&self, committed: &Self) -> Option<IncarnationId> {
        if committed.is_founded() { committed.incarnation } else { self.incarnation }
    }

    /// That of its entry, from feature level 2 on.
    pub(crate) fn position(&self) -> Option<Position> {
        Some(Position { term: self.term_nonces.term_at(self.index)?, index: self.index })
    }

    /// Whether its entry is known to be of another log than the anchor.
    pub(crate) fn contradicts(&self, identity: EntryIdentity) -> bool {
        self.position().is_some_and(|end| self.term_nonces.contradicts(end, identity))
    }

    /// The same members at a higher level. `drawn` is the history's id, unless it has one.
    pub(crate) fn raised(&self, level: Level, drawn: IncarnationId) -> Self {
        Self { level, incarnation: self.incarnation.or((level >= Level::INCARNATION).then_some(drawn)), ..self.clone() }
    }

    /// Release 0.1.0 drops the level from a committed membership that it saves, so one index can come with two levels.
    pub(crate) fn is_after(&self, other: &Self) -> bool {
        (self.index, self.level) > (other.index, other.level)
    }

    /// Whether it comes from a log, and not from a peer list.
    pub fn is_founded(&self) -> bool {
        self.index > Index(0)
    }

    /// The first unless the second is later in the log.
    pub fn newer<'a>(first: &'a Arc<Self>, second: &'a Arc<Self>) -> &'a Arc<Self> {
        if second.is_after(first) { second } else { first }
    }

    /// The one of a log's memberships that governs an index. The first stands for all before it.
    pub(crate) fn in_force(memberships: &[Arc<Self>], index: Index) -> &Arc<Self> {
        memberships.iter().rfind(|members| members.index <= index).unwrap_or(&memberships[0])
    }

    /// All members, by rising id.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|place| &self.members[place])
    }

    pub(crate) fn member_mut(&mut self, id: MemberId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id)
    }

    pub fn is_voter(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| member.role == Role::Voter)
    }

    /// Whether the member adds to a majority. In a new cluster nobody's folder is known yet.
    pub fn counts(&self, id: MemberId) -> bool {
        self.member(id).is_some_and(|member| self.adds(member))
    }

    fn adds(&self, member: &Member) -> bool {
        member.role == Role::Voter && (member.folder.is_some() || !self.is_founded())
    }

    /// Whether this folder is the one on record for the member.
    pub fn is_registered(&self, id: MemberId, folder: FolderId) -> bool {
        self.member(id).is_some_and(|member| member.folder == Some(folder))
    }

    /// Members without a zone share one.
    pub(crate) fn share_zone(&self, one: MemberId, other: MemberId) -> bool {
        let zone = |id| self.member(id).and_then(|member| member.zone.as_deref());
        zone(one) == zone(other)
    }

    pub fn named(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }

    /// `NEVER` for a member that does not count.
    pub fn priority(&self, id: MemberId) -> Priority {
        self.member(id).filter(|member| self.adds(member)).map_or(Priority::NEVER, |member| member.priority)
    }

    pub fn others(&self, me: MemberId) -> impl Iterator<Item = MemberId> + '_ {
        self.members.iter().map(|member| member.id).filter(move |&id| id != me)
    }

    pub fn voters(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.members.iter().filter(|member| member.role == Role::Voter).map(|member| member.id)
    }

    pub fn is_majority(&self, counts: impl Fn(MemberId) -> bool) -> bool {
        self.members.iter().filter(|member| self.adds(member) && counts(member.id)).count() > self.voters().count() / 2
    }

    /// Whether the other voters could elect a leader, and commit a member's return, if it forgot everything.
    pub fn can_spare(&self, id: MemberId) -> bool {
        self.is_majority(|other| other != id) && self.others(id).any(|other| self.priority(other) != Priority::NEVER)
    }

    /// The highest value that a majority of the voters has reached.
    pub fn majority_reached<T: Ord + Copy + Default>(&self, reached: impl Fn(MemberId) -> T) -> T {
        let voters = self.members.iter().filter(|member| member.role == Role::Voter);
        let mut values: Vec<T> =
            voters.map(|member| if self.adds(member) { reached(member.id) } else { T::default() }).collect();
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
