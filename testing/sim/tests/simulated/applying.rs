//! Members whose applier lags behind the commit index, as it does during a very long write.

use epiraft_sim::{Answer, Cluster, Setup};
use kv::{Alarm, AlarmKind, Command};
use protocol::requests::RequestError;
use protocol::{MAX_COMMAND_BYTES, Mode};

use crate::scenarios::{all_but, in_every_mode, in_modes, millis, seconds};

fn tight(setup: &mut Setup) {
    setup.settings.max_pending_bytes = MAX_COMMAND_BYTES;
}

fn stall_all(cluster: &mut Cluster, span: std::time::Duration) {
    cluster.members().into_iter().for_each(|member| cluster.stall_applier(member, span));
}

#[test]
fn while_every_applier_is_stalled_the_leader_stays_and_no_read_or_committed_write_goes_wrong() {
    in_every_mode(3, |mut cluster, leader| {
        let (terms, follower) = (cluster.terms_led(), all_but(&cluster, &[leader])[0]);
        let span = cluster.setup.settings.request_timeout * 2;
        stall_all(&mut cluster, span);
        let write = cluster.write(follower);
        cluster.run_for(seconds(1))?;
        let read = cluster.read(leader);
        cluster.run_for(span - seconds(2))?;
        assert_eq!((cluster.answer(write), cluster.answer(read)), (None, None));
        cluster.run_for(seconds(2))?;
        assert!(cluster.is_done(write) && cluster.is_done(read));
        assert_eq!(cluster.terms_led(), terms);
        Ok(())
    });
}

#[test]
fn lease_time_runs_on_while_every_applier_is_stalled() {
    in_every_mode(3, |mut cluster, leader| {
        let follower = all_but(&cluster, &[leader])[0];
        stall_all(&mut cluster, seconds(20));
        for lease in [1, 2] {
            cluster.command(follower, &Command::Grant { lease, seconds: 3 });
        }
        for second in 1..10 {
            cluster.run_for(seconds(1))?;
            cluster.command(follower, &Command::Renew(vec![1]));
            assert!(cluster.has_lease(1));
            assert!(second == 4 || cluster.has_lease(2) == (second < 4), "after {second} s");
        }
        Ok(())
    });
}

#[test]
fn an_alarm_refuses_what_follows_it_in_the_log_though_no_member_has_applied_it_and_outlives_restarts() {
    in_every_mode(3, |mut cluster, leader| {
        let (follower, alarm) = (all_but(&cluster, &[leader])[0], Alarm { member: 1, kind: AlarmKind::NoSpace });
        let is_granted = |cluster: &mut Cluster, lease| {
            let grant = cluster.command(follower, &Command::Grant { lease, seconds: 100 });
            cluster.wait_for(grant).map(|_| cluster.has_lease(lease))
        };
        stall_all(&mut cluster, seconds(2));
        cluster.command(leader, &Command::Alarm { alarm, is_raised: true });
        // Let the alarm enter the log first. A lease grant is sent with priority, and would otherwise overtake it.
        cluster.run_for(millis(50))?;
        assert!(!is_granted(&mut cluster, 1)?);
        for member in cluster.members() {
            cluster.kill(member);
            cluster.start(member)?;
        }
        cluster.expect_service(&cluster.members(), seconds(10))?;
        assert!(!is_granted(&mut cluster, 2)?);
        let disarm = cluster.command(follower, &Command::Alarm { alarm, is_raised: false });
        cluster.wait_for(disarm)?;
        assert!(is_granted(&mut cluster, 3)?);
        Ok(())
    });
}

#[test]
fn a_renewal_is_taken_while_other_requests_use_up_the_limit() {
    let few_requests = |setup: &mut Setup| setup.settings.max_pending_requests = 2;
    in_modes(&Mode::ALL, 3, few_requests, |mut cluster, leader| {
        let writes = [(); 3].map(|()| cluster.write(leader));
        let renewal = cluster.command(leader, &Command::Renew(vec![1]));
        cluster.run_for(seconds(1))?;
        assert_eq!(cluster.answer(writes[2]), Some(Answer::Failed(RequestError::TooManyRequests)));
        assert!(cluster.is_done(renewal));
        Ok(())
    });
}

#[test]
fn the_backlog_of_a_stalled_applier_is_bounded_and_the_member_catches_up() {
    for stalls_leader in [false, true] {
        in_modes(&Mode::ALL, 3, tight, |mut cluster, leader| {
            let others = all_but(&cluster, &[leader]);
            let stalled = if stalls_leader { leader } else { others[0] };
            let bound = MAX_COMMAND_BYTES * if stalls_leader { 2 } else { 4 };
            cluster.stall_applier(stalled, seconds(10));
            let mut writes = Vec::new();
            for _ in 0..60 {
                writes.push(cluster.write_bytes(others[1], 400 << 10));
                cluster.run_for(millis(100))?;
                assert!(cluster.backlog(stalled) < Some(bound + MAX_COMMAND_BYTES / 2));
            }
            assert!(cluster.backlog(stalled) >= Some(bound));
            let renewal = cluster.command(others[1], &Command::Renew(vec![1]));
            cluster.run_for(millis(500))?;
            assert!(cluster.is_done(renewal));
            // If a follower is stalled, the others continue without it. If the leader is stalled, it refuses writes.
            let refusal = Some(Answer::Failed(RequestError::TooManyRequests));
            assert_eq!(writes.iter().any(|&write| cluster.answer(write) == refusal), stalls_leader);
            cluster.expect_service(&cluster.members(), seconds(15))
        });
    }
}
