//! How the capacity of each member reaches the membership, and whose capacity counts.

use epiraft_sim::{Cluster, Setup};
use protocol::{Capacity, Level, MemberId, Mode, Role};

use crate::scenarios::{Outcome, all_but, in_modes, seconds};

const ROOMY: Capacity = Capacity { index_bytes: 1000, is_short_of_disk: false };

/// Runs until every member has committed this capacity for `member`.
fn expect_listed(cluster: &mut Cluster, member: MemberId, capacity: Capacity) -> Outcome {
    cluster.run_until("the capacity is listed", seconds(5), |cluster| {
        let lists = |peer| cluster.committed_membership(peer).member(member).is_some_and(|it| it.capacity == capacity);
        cluster.members().into_iter().all(lists)
            && cluster.members().iter().all(|&id| cluster.applied(id) == Some(cluster.committed()))
    })
}

fn report(cluster: &mut Cluster, member: MemberId, index_bytes: u64, is_short_of_disk: bool) -> Outcome {
    let capacity = Capacity { index_bytes, is_short_of_disk };
    cluster.set_capacity(member, capacity);
    expect_listed(cluster, member, capacity)
}

fn limits(cluster: &Cluster) -> (Option<MemberId>, bool) {
    (cluster.membership().smallest_voter().map(|member| member.id), cluster.membership().is_short_of_disk())
}

#[test]
fn capacities_are_listed_only_from_level_6() {
    let held_back = |setup: &mut Setup| (setup.max_level, setup.capacity) = (Level::FAILOVER, ROOMY);
    in_modes(&Mode::ALL, 3, held_back, |mut cluster, _| {
        cluster.setup.max_level = Level::NEWEST;
        for member in cluster.members() {
            cluster.set_capacity(member, Capacity { index_bytes: 1, is_short_of_disk: true });
            cluster.run_for(seconds(3))?;
            assert!(cluster.membership().members().iter().all(|member| member.capacity == Capacity::default()));
            assert_eq!(limits(&cluster), (None, false));
            cluster.kill(member);
            cluster.start(member)?;
            cluster.expect_service(&cluster.members(), seconds(10))?;
        }
        cluster.members().into_iter().try_for_each(|member| expect_listed(&mut cluster, member, ROOMY))
    });
}

#[test]
fn the_membership_follows_each_change_of_a_capacity_and_then_rests() {
    in_modes(
        &Mode::ALL,
        3,
        |setup| setup.capacity = ROOMY,
        |mut cluster, leader| {
            let follower = all_but(&cluster, &[leader])[0];
            report(&mut cluster, follower, 500, true)?;
            assert_eq!(limits(&cluster), (Some(follower), false));
            report(&mut cluster, leader, 400, true)?;
            assert_eq!(limits(&cluster), (Some(leader), true));
            report(&mut cluster, leader, 2000, false)?;
            assert_eq!(limits(&cluster), (Some(follower), false));
            cluster.kill(follower);
            cluster.start(follower)?;
            cluster
                .members()
                .into_iter()
                .filter(|&id| id != leader)
                .try_for_each(|id| expect_listed(&mut cluster, id, ROOMY))?;
            let before = cluster.committed();
            cluster.run_for(seconds(5))?;
            assert_eq!(cluster.committed(), before);
            Ok(())
        },
    );
}

#[test]
fn the_capacity_of_a_learner_limits_nothing() {
    let with_spare = |setup: &mut Setup| (setup.spares, setup.capacity) = (1, ROOMY);
    in_modes(&Mode::ALL, 3, with_spare, |mut cluster, leader| {
        let ([follower, other], learner) = (<[_; 2]>::try_from(all_but(&cluster, &[leader])).unwrap(), MemberId(4));
        let added = cluster.add(leader, learner, Role::Learner)?;
        cluster.wait_for(added)?;
        report(&mut cluster, learner, 1, true)?;
        report(&mut cluster, follower, 500, true)?;
        assert_eq!(limits(&cluster), (Some(follower), false));
        // A learner with room does not make up for two voters without it either.
        report(&mut cluster, learner, 1, false)?;
        report(&mut cluster, other, 600, true)?;
        assert_eq!(limits(&cluster), (Some(follower), true));
        Ok(())
    });
}
