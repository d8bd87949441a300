//! When the feature level rises, and what happens to a binary that does not support the new level.

use epiraft_sim::{Cluster, Setup};
use protocol::{Level, MemberId, Mode, StopReason};

use crate::scenarios::{Outcome, all_but, in_modes, millis, seconds};

fn restart(cluster: &mut Cluster, member: MemberId, supported: Level, max_level: Level) -> Outcome {
    cluster.kill(member);
    (cluster.setup.supported, cluster.setup.max_level) = (supported, max_level);
    cluster.start(member)
}

fn upgrade(cluster: &mut Cluster, member: MemberId) -> Outcome {
    restart(cluster, member, Level::NEWEST, Level::NEWEST)
}

fn stays_at_first(cluster: &mut Cluster) -> Outcome {
    cluster.run_for(seconds(10))?;
    assert_eq!((cluster.membership().level(), cluster.membership().incarnation()), (Level::FIRST, None));
    Ok(())
}

fn rises(cluster: &mut Cluster) -> Outcome {
    cluster.run_until("the level rises", seconds(5), |cluster| cluster.membership().level() == Level::NEWEST)?;
    assert!(cluster.membership().incarnation().is_some());
    cluster.expect_service(&cluster.members(), seconds(2))
}

fn in_old_cluster(scenario: impl Fn(Cluster, MemberId) -> Outcome) {
    in_modes(&Mode::ALL, 3, |setup: &mut Setup| setup.supported = Level::FIRST, scenario);
}

#[test]
fn a_second_rise_keeps_the_incarnation_id_and_users_wait_for_the_rise() {
    let at_second = |setup: &mut Setup| setup.supported = Level::INCARNATION;
    in_modes(&Mode::ALL, 3, at_second, |mut cluster, _| {
        let incarnation = cluster.membership().incarnation();
        for member in cluster.members() {
            cluster.expect_service(&cluster.members(), seconds(10))?;
            cluster.run_for(seconds(5))?;
            assert!(cluster.membership().level() == Level::INCARNATION && cluster.set_up_auth(member).is_empty());
            upgrade(&mut cluster, member)?;
        }
        cluster.expect_service(&cluster.members(), seconds(10))?;
        rises(&mut cluster)?;
        assert_eq!(cluster.membership().incarnation(), incarnation);
        Ok(())
    });
}

#[test]
fn a_level_offered_by_a_member_that_has_since_been_downgraded_does_not_count() {
    in_old_cluster(|mut cluster, first| {
        let [downgraded, last] = all_but(&cluster, &[first])[..] else { unreachable!() };
        [first, downgraded].into_iter().try_for_each(|member| upgrade(&mut cluster, member))?;
        stays_at_first(&mut cluster)?;
        restart(&mut cluster, downgraded, Level::FIRST, Level::NEWEST)?;
        cluster.run_for(millis(1))?;
        upgrade(&mut cluster, last)?;
        stays_at_first(&mut cluster)?;
        cluster.expect_service(&cluster.members(), seconds(2))?;
        upgrade(&mut cluster, downgraded)?;
        rises(&mut cluster)
    });
}

#[test]
fn a_member_that_is_down_or_holds_the_level_keeps_it_from_rising() {
    in_old_cluster(|mut cluster, odd| {
        cluster.kill(odd);
        all_but(&cluster, &[odd]).into_iter().try_for_each(|member| upgrade(&mut cluster, member))?;
        stays_at_first(&mut cluster)?;
        restart(&mut cluster, odd, Level::NEWEST, Level::FIRST)?;
        stays_at_first(&mut cluster)?;
        upgrade(&mut cluster, odd)?;
        rises(&mut cluster)
    });
}

#[test]
fn a_binary_below_the_level_stops_with_or_without_its_data() {
    in_modes(
        &Mode::ALL,
        3,
        |_| {},
        |mut cluster, leader| {
            let member = all_but(&cluster, &[leader])[0];
            for emptied in [false, true] {
                if emptied {
                    cluster.empty_disk(member);
                }
                restart(&mut cluster, member, Level::FIRST, Level::NEWEST)?;
                cluster.run_until("it stops", seconds(2), |cluster| !cluster.is_running(member))?;
                assert_eq!(cluster.stop_reason(member), Some(StopReason::UnsupportedLevel(Level::NEWEST)));
            }
            Ok(())
        },
    );
}
