//! Grants that race with writes and elections.

use bytes::Bytes;
use epiraft_sim::Cluster;
use epiraft_sim::chaos::{self, Plan};
use protocol::{MemberId, Mode};

use crate::scenarios::{Outcome, all_but, in_every_mode, isolate, millis, seconds};

const KEY: Bytes = Bytes::from_static(b"key0");

fn let_user_write(cluster: &mut Cluster, leader: MemberId) -> Outcome {
    cluster.set_up_auth(leader);
    cluster.run_for(seconds(1))?;
    cluster.set_grant(leader, KEY, true);
    cluster.run_for(seconds(1))?;
    cluster.log_in(leader);
    Ok(())
}

#[test]
fn writes_are_allowed_up_to_the_log_index_of_a_revocation_whatever_their_members_knew() {
    in_every_mode(5, |mut cluster, leader| {
        let_user_write(&mut cluster, leader)?;
        let follower = all_but(&cluster, &[leader])[0];
        let before = cluster.put_as_user(leader, KEY);
        cluster.set_grant(leader, KEY, false);
        let after = [leader, follower].map(|member| cluster.put_as_user(member, KEY));
        cluster.run_for(seconds(1))?;
        assert_eq!([before, after[0], after[1]].map(|put| cluster.verdict(put)), [true, false, false].map(Some));
        Ok(())
    });
}

#[test]
fn a_write_from_a_member_that_has_not_heard_that_auth_is_on_is_denied() {
    in_every_mode(3, |mut cluster, leader| {
        cluster.set_up_auth(leader);
        let put = cluster.put_as_user(all_but(&cluster, &[leader])[0], KEY);
        cluster.run_for(seconds(1))?;
        assert_eq!(cluster.verdict(put), Some(false));
        Ok(())
    });
}

#[test]
fn a_grant_that_a_deposed_leader_never_committed_allows_nothing_and_a_token_outlives_the_election() {
    in_every_mode(3, |mut cluster, leader| {
        let_user_write(&mut cluster, leader)?;
        let (others, other_key) = (all_but(&cluster, &[leader]), Bytes::from("key1"));
        isolate(&mut cluster, leader);
        let grant = cluster.set_grant(leader, other_key.clone(), true);
        cluster.run_for(millis(100))?;
        cluster.kill(leader);
        cluster.expect_service(&others, seconds(10))?;
        cluster.network.heal();
        cluster.start(leader)?;
        cluster.expect_service(&cluster.members(), seconds(10))?;
        let puts = [KEY, other_key].map(|key| cluster.put_as_user(leader, key));
        cluster.run_for(seconds(1))?;
        assert!(!cluster.is_done(grant));
        assert_eq!(puts.map(|put| cluster.verdict(put)), [Some(true), Some(false)]);
        Ok(())
    });
}

#[test]
fn random_runs_have_puts_on_which_the_log_overrules_their_member() {
    let plans = (0..280).step_by(7).map(|seed| Plan { seed, members: 3, mode: Mode::Tree, bug: None });
    let overruled: u64 = plans.map(|plan| chaos::run(plan).unwrap().overruled_puts).sum();
    assert!(overruled > 20, "only {overruled}");
}
