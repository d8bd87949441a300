//! The membership changes that an operator can ask for, and the rules that make a change valid.

use serde::{Deserialize, Serialize};

use crate::{MAX_MEMBERS, Member, MemberId, Membership, Priority, Role};

/// A change to one member. Changes are made one at a time, as in Raft's single-server changes, so there is no joint
/// consensus.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Adds a member, with the next free id. A member that is to be a voter starts as [`Role::Joining`], and gets its
    /// vote once it has caught up.
    #[serde(rename = "a")]
    Add(Box<Member>),
    /// Makes a learner a voter.
    #[serde(rename = "p")]
    Promote(MemberId),
    #[serde(rename = "u")]
    Update(Box<Update>),
    #[serde(rename = "r")]
    Remove(MemberId),
}

record! {
    /// New values for the fields of one member. A field that is `None` keeps its current value.
    #[derive(Default)]
    pub struct Update {
        pub id: MemberId,
        pub address: Option<String>,
        /// The new zone. An empty string leaves the member without a zone.
        pub zone: Option<String>,
        pub priority: Option<Priority>,
        /// Whether the new address was given as an `http://` URL. It is ignored unless `address` is set.
        pub is_http: bool = false,
    }
}

/// Why a membership change was refused. The membership is unchanged. A refusal is stored in the log under the name of
/// its variant, so the variants must not be renamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ChangeError {
    #[error("there is no such member; see `epiraft member list` for the members")]
    NotFound,
    #[error("a member of that name exists already; choose another name, or remove that member first")]
    NameTaken,
    #[error("another member has that address; choose another address, or remove that member first")]
    AddressTaken,
    #[error("the cluster has {MAX_MEMBERS} members, or has used up its member ids; in the first case, remove a member")]
    Full,
    #[error("the member is a voter already, so it needs no promotion")]
    NotLearner,
    #[error("the learner has not caught up with the leader; check that it is running, and try again")]
    NotCaughtUp,
    #[error("after this change, the voters that are up would not be a majority; start the other voters first")]
    WouldLoseQuorum,
    #[error("no voter would be left that may lead; start one, or give one a priority other than `never`")]
    NoneElectable,
}

impl Change {
    /// Returns the membership after this change, or the reason why the change is invalid. The leader checks separately,
    /// in the `queue` module, that enough members are up to commit the change.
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
        // Refuse only a change that adds a duplicate address. A duplicate that exists already must not block other
        // changes.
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
    fn an_added_member_has_no_vote_and_ids_are_never_reused() {
        let without_third = Change::Remove(MemberId(3)).applied_to(&cluster_of(3)).unwrap();
        let next = add("n003", "new").applied_to(&without_third).unwrap();
        let added = next.named("n003").unwrap();
        assert_eq!((added.id, added.role), (MemberId(4), Role::Joining));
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
