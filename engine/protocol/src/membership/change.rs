//! Changes of membership, and the rules that they must keep.

use serde::{Deserialize, Serialize};

use crate::{MAX_MEMBERS, Member, MemberId, Membership, Priority, Role};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// The member gets the next free id. It starts without a vote, whatever role it names.
    #[serde(rename = "a")]
    Add(Box<Member>),
    #[serde(rename = "p")]
    Promote(MemberId),
    #[serde(rename = "u")]
    Update(Box<Update>),
    #[serde(rename = "r")]
    Remove(MemberId),
}

record! {
    /// What is left out stays as it is.
    #[derive(Default)]
    pub struct Update {
        pub id: MemberId,
        pub address: Option<String>,
        /// An empty one takes the member out of its zone.
        pub zone: Option<String>,
        pub priority: Option<Priority>,
        /// It goes with `address`.
        pub is_http: bool = false,
    }
}

/// Why a change was refused. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ChangeError {
    #[error("there is no such member")]
    NotFound,
    #[error("a member of that name exists already")]
    NameTaken,
    #[error("another member has that address")]
    AddressTaken,
    #[error("the cluster has {MAX_MEMBERS} members, or has used up its member ids")]
    Full,
    #[error("the member is a voter already")]
    NotLearner,
    #[error("the learner has not caught up with the leader")]
    NotCaughtUp,
    #[error("too few of the voters that would remain are up to make a majority")]
    WouldLoseQuorum,
    #[error("no voter would be left that may lead")]
    NoneElectable,
}

impl Change {
    /// The membership after this change. Whether enough members are up for it is the leader's to find out.
    pub(crate) fn applied_to(&self, current: &Membership) -> Result<Membership, ChangeError> {
        let mut next = current.clone();
        match self {
            Self::Add(member) => {
                if current.named(&member.name).is_some() {
                    return Err(ChangeError::NameTaken);
                }
                if current.members.len() >= MAX_MEMBERS || current.next_id == current.next_id.next() {
                    return Err(ChangeError::Full);
                }
                let role = if member.role == Role::Learner { Role::Learner } else { Role::Joining };
                next.members.push(Member { id: current.next_id, role, folder: None, ..(**member).clone() });
                next.next_id = current.next_id.next();
            }
            Self::Promote(id) => {
                let member = next.member_mut(*id).ok_or(ChangeError::NotFound)?;
                match (member.role, member.folder) {
                    (Role::Voter, _) => return Err(ChangeError::NotLearner),
                    (_, None) => return Err(ChangeError::NotCaughtUp),
                    _ => member.role = Role::Voter,
                }
            }
            Self::Update(update) => {
                let member = next.member_mut(update.id).ok_or(ChangeError::NotFound)?;
                if let Some(address) = &update.address {
                    (member.address, member.is_http) = (address.clone(), update.is_http);
                }
                member.zone = update.zone.clone().or(member.zone.take()).filter(|zone| !zone.is_empty());
                member.priority = update.priority.unwrap_or(member.priority);
            }
            Self::Remove(id) => {
                current.member(*id).ok_or(ChangeError::NotFound)?;
                next.members.retain(|member| member.id != *id);
            }
        }
        let holders = |membership: &Membership, address: &str| {
            membership.members.iter().filter(|member| member.address == address).count()
        };
        if next.members.iter().any(|member| holders(&next, &member.address) > holders(current, &member.address).max(1))
        {
            return Err(ChangeError::AddressTaken);
        }
        if !next.voters().any(|id| next.priority(id) != Priority::NEVER) {
            return Err(ChangeError::NoneElectable);
        }
        Ok(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::membership::tests::cluster_of;

    fn add(name: &str, address: &str) -> Change {
        Change::Add(Box::new(Member::new(name, address)))
    }

    #[test]
    fn a_newcomer_has_no_vote_and_ids_are_never_used_again() {
        let without_third = Change::Remove(MemberId(3)).applied_to(&cluster_of(3)).unwrap();
        let next = add("n003", "new").applied_to(&without_third).unwrap();
        let newcomer = next.named("n003").unwrap();
        assert_eq!((newcomer.id, newcomer.role), (MemberId(4), Role::Joining));
        assert_eq!(Change::Promote(MemberId(4)).applied_to(&next), Err(ChangeError::NotCaughtUp));
    }

    #[test]
    fn a_change_that_cannot_work_is_refused() {
        let update = |address: Option<&str>, priority| {
            let address = address.map(Into::into);
            Change::Update(Box::new(Update { id: MemberId(1), address, priority, ..Update::default() }))
        };
        for (size, change, error) in [
            (3, add("n002", "new"), ChangeError::NameTaken),
            (3, add("new", "host2"), ChangeError::AddressTaken),
            (3, update(Some("host2"), None), ChangeError::AddressTaken),
            (255, add("new", "new"), ChangeError::Full),
            (3, Change::Promote(MemberId(1)), ChangeError::NotLearner),
            (3, Change::Remove(MemberId(9)), ChangeError::NotFound),
            (1, Change::Remove(MemberId(1)), ChangeError::NoneElectable),
            (1, update(None, Some(Priority::NEVER)), ChangeError::NoneElectable),
        ] {
            assert_eq!(change.applied_to(&cluster_of(size)), Err(error));
        }
    }
}
