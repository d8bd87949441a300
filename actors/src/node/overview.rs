//! Gathers what this member knows of the cluster, for `epiraft status` and the status page. No peer is asked.

use std::collections::{BTreeMap, BTreeSet};

use metrics::{MemberView, Overview};
use protocol::relay::Topology;
use protocol::{Member, MemberId, Membership, Mode, Role};

use crate::shared::directory::Directory;
use crate::shared::state::Status;

pub fn gather(status: Status, membership: &Membership, topology: &Topology, directory: &Directory) -> Overview {
    let (members, knows_all_links) = (membership.members(), status.mode == Mode::Tree);
    let positions: BTreeMap<_, _> = members.iter().map(|member| member.id).zip(0..).collect();
    let down: BTreeSet<_> = topology.down.iter().copied().collect();
    let is_known = |id| knows_all_links || id == status.member;
    let works = |from, to| is_known(from) && !down.contains(&(from, to));
    let unreached = unreached(status.member, membership.others(status.member).collect(), works);
    let describe = |member: &Member| {
        let (id, reachable) = (member.id, !unreached.contains(&member.id));
        let leads = status.leader == Some(id);
        // The links of an unreachable member are left out, because its last report of them is out of date.
        let peers = |links: &[(MemberId, MemberId)]| {
            let own = links.iter().filter(|link| link.0 == id && reachable && is_known(id));
            own.filter_map(|link| positions.get(&link.1).copied()).collect()
        };
        MemberView {
            id: id.0.into(),
            name: member.name.clone(),
            zone: member.zone.clone().unwrap_or_default(),
            client_url: member.client_url.clone(),
            release: directory.release(id).map(|release| release.name.clone()).unwrap_or_default(),
            role: match member.role {
                _ if leads => "leader",
                Role::Voter if membership.is_founded() && member.folder.is_none() => "off record",
                Role::Voter => "voter",
                Role::Learner => "learner",
                Role::Joining => "joining",
            },
            leads,
            is_viewer: id == status.member,
            reachable,
            round_trip: directory.round_trip(id),
            parent: topology.tree.iter().find(|edge| edge.1 == id).and_then(|edge| positions.get(&edge.0).copied()),
            broken_links: peers(&topology.down),
            slow_links: peers(&topology.slow),
        }
    };
    let members = members.iter().map(describe).collect();
    Overview {
        term: status.term.0,
        mode: status.mode.name(),
        applied: status.applied.0,
        feature_level: membership.level().0,
        incarnation: membership.incarnation().map(|incarnation| incarnation.to_string()),
        knows_all_links,
        members,
    }
}

/// The members of `others` that cannot be reached from `start` over any path of working links.
fn unreached(start: MemberId, mut others: Vec<MemberId>, works: impl Fn(MemberId, MemberId) -> bool) -> Vec<MemberId> {
    let mut frontier = vec![start];
    while let Some(member) = frontier.pop() {
        frontier.extend(others.extract_if(.., |&mut next| works(member, next)));
    }
    others
}
