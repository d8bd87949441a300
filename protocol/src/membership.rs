//! Who is in the cluster, and the arithmetic of majorities.

use crate::MemberId;

pub const MAX_MEMBERS: usize = 255;

record! {
    pub struct Member {
        pub id: MemberId,
        pub name: String,
        /// Where peers dial it, as `host:port`.
        pub address: String,
        pub zone: Option<String>,
    }
}

record! {
    pub struct Configuration {
        members: Vec<Member>,
    }
}

/// A peer list that cannot found a cluster.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidMembers {
    #[error("a cluster has 1 to {MAX_MEMBERS} members, not {0}")]
    Count(usize),
    #[error("the member `{0}` is listed twice")]
    Repeated(String),
}

impl Member {
    /// A member that has no number yet.
    pub fn new(name: &str, address: &str) -> Self {
        Self { id: MemberId(0), name: name.to_owned(), address: address.to_owned(), zone: None }
    }
}

impl Configuration {
    /// Numbers the members from 1 by name, so that the order of a peer list does not matter.
    pub fn founding(mut members: Vec<Member>) -> Result<Self, InvalidMembers> {
        if !(1..=MAX_MEMBERS).contains(&members.len()) {
            return Err(InvalidMembers::Count(members.len()));
        }
        members.sort_by(|left, right| left.name.cmp(&right.name));
        if let Some(pair) = members.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(InvalidMembers::Repeated(pair[0].name.clone()));
        }
        for (member, id) in members.iter_mut().zip(1..) {
            member.id = MemberId(id);
        }
        Ok(Self { members })
    }

    /// All members, by rising id.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|place| &self.members[place])
    }

    pub fn named(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }

    pub fn others(&self, me: MemberId) -> impl Iterator<Item = MemberId> + '_ {
        self.members.iter().map(|member| member.id).filter(move |&id| id != me)
    }

    pub fn voters(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.members.iter().map(|member| member.id)
    }

    pub fn is_majority(&self, counts: impl Fn(MemberId) -> bool) -> bool {
        self.voters().filter(|&id| counts(id)).count() > self.voters().count() / 2
    }

    /// The highest value that a majority of the voters has reached.
    pub fn majority_reached<T: Ord + Copy + Default>(&self, reached: impl Fn(MemberId) -> T) -> T {
        let mut values: Vec<T> = self.voters().map(reached).collect();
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

    pub fn cluster_of(size: usize) -> Configuration {
        Configuration::founding((1..=size).map(|number| Member::new(&format!("n{number:03}"), "")).collect()).unwrap()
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
        let founding =
            |names: &[&str]| Configuration::founding(names.iter().map(|name| Member::new(name, "")).collect());
        assert_eq!(founding(&[]), Err(InvalidMembers::Count(0)));
        assert_eq!(founding(&["a"; 256]), Err(InvalidMembers::Count(256)));
        assert_eq!(founding(&["a", "b", "a"]), Err(InvalidMembers::Repeated("a".into())));
        assert_eq!(founding(&["b", "a"]), founding(&["a", "b"]));
    }
}
