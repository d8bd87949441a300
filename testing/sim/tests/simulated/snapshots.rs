//! Trimming the log, and catching up by snapshot when the needed entries have been trimmed.

use epiraft_sim::{Cluster, Conditions, Setup};
use protocol::{Index, Level, MemberId, Mode};

use crate::saved_store::give_newer_state;
use crate::scenarios::{Outcome, all_but, in_modes, load, millis, seconds};

pub fn small_log(setup: &mut Setup) {
    (setup.settings.snapshot_after_bytes, setup.settings.scale_snapshot_interval) = (4096, false);
}

/// Runs a scenario in every mode: with whole snapshots below feature level 6, and then with checkpoints.
fn in_both_formats(members: usize, adjust: impl Fn(&mut Setup), scenario: impl Fn(Cluster, MemberId) -> Outcome) {
    for level in [Level::FAILOVER, Level::NEWEST] {
        println!("at feature level {level}");
        let at_level = |setup: &mut Setup| {
            adjust(setup);
            setup.max_level = level;
        };
        in_modes(&Mode::ALL, members, at_level, &scenario);
    }
}

pub fn caught_up(member: MemberId) -> impl Fn(&Cluster) -> bool {
    move |cluster| cluster.applied(member) == Some(cluster.committed())
}

#[test]
fn a_late_member_gets_its_snapshot_from_a_follower_in_its_zone() {
    let zoned = |setup: &mut Setup| {
        small_log(setup);
        setup.members.iter_mut().zip(1..).for_each(|(member, id)| member.zone = Some((id % 2).to_string()));
    };
    in_both_formats(6, zoned, |mut cluster, leader| {
        let (late, campaigns) = (all_but(&cluster, &[leader])[0], cluster.trace.campaigns);
        cluster.kill(late);
        load(&mut cluster, leader, millis(10), seconds(2))?;
        // Reset the counters. The log is so short that a member which missed a gossip round may have fetched a snapshot
        // already.
        (cluster.trace.restores, cluster.trace.sent) = Default::default();
        // Make the late member's link to the leader come up before its other links.
        cluster.setup.redial_time = millis(100);
        all_but(&cluster, &[leader]).into_iter().for_each(|peer| cluster.network.cut(late, peer));
        cluster.start(late)?;
        cluster.run_for(millis(300))?;
        cluster.network.heal();
        cluster.run_until("it catches up", seconds(3), caught_up(late))?;
        let sources: Vec<_> =
            cluster.trace.sent.keys().filter(|(_, kind)| *kind == "chunk").map(|(id, _)| *id).collect();
        assert!(matches!(sources[..], [source] if source != leader && source.0 % 2 == late.0 % 2), "{sources:?}");
        assert_eq!((cluster.trace.restores, cluster.trace.campaigns), (1, campaigns));
        Ok(())
    });
}

#[test]
fn below_level_6_a_member_by_default_saves_a_snapshot_only_once_its_log_is_as_large_as_its_state() {
    let thrifty = |setup: &mut Setup| (setup.settings.snapshot_after_bytes, setup.max_level) = (4096, Level::FAILOVER);
    in_modes(&[Mode::Tree], 3, thrifty, |mut cluster, leader| {
        let late = all_but(&cluster, &[leader])[0];
        cluster.kill(late);
        // Without compaction the state keeps every version, so a snapshot would be no smaller than the log.
        load(&mut cluster, leader, millis(5), seconds(1))?;
        assert_eq!(cluster.log_base(leader), Index(0));
        for round in 0..10 {
            let compaction = cluster.command(leader, &kv::Command::Compact(200 + round * 40));
            cluster.wait_for(compaction)?;
            load(&mut cluster, leader, millis(5), millis(200))?;
        }
        assert!(cluster.log_base(leader) > Index(200));
        cluster.start(late)?;
        cluster.run_until("it catches up", seconds(3), caught_up(late))?;
        assert_eq!(cluster.trace.restores, 1);
        Ok(())
    });
}

#[test]
fn a_transfer_that_outlasts_the_log_ends_without_a_loop() {
    in_both_formats(3, small_log, |mut cluster, leader| {
        let late = all_but(&cluster, &[leader])[0];
        cluster.kill(late);
        load(&mut cluster, leader, millis(5), seconds(2))?;
        // The transfer takes about six round trips of 200 ms each. Meanwhile the clients write several times the amount
        // that triggers a trim.
        cluster.members().into_iter().for_each(|peer| cluster.network.set_delay(late, peer, millis(100)));
        cluster.start(late)?;
        let before = cluster.committed();
        load(&mut cluster, leader, millis(12), seconds(10))?;
        assert!(cluster.applied(late) > Some(before.plus(700)));
        assert_eq!(cluster.trace.restores, 1);
        Ok(())
    });
}

#[test]
fn heavy_loss_slows_a_transfer_and_does_not_stop_it() {
    in_both_formats(3, small_log, |mut cluster, leader| {
        let late = all_but(&cluster, &[leader])[0];
        cluster.kill(late);
        load(&mut cluster, leader, millis(5), seconds(2))?;
        cluster.network.conditions = Conditions { loss: 0.15, ..Conditions::LAN };
        cluster.start(late)?;
        cluster.run_until("it catches up", seconds(30), caught_up(late))
    });
}

#[test]
fn a_source_whose_snapshot_is_corrupt_takes_a_new_one() {
    in_both_formats(3, small_log, |mut cluster, leader| {
        let late = all_but(&cluster, &[leader])[0];
        cluster.kill(late);
        load(&mut cluster, leader, millis(10), seconds(1))?;
        all_but(&cluster, &[late]).into_iter().for_each(|source| cluster.flip_bit(source, ".snap"));
        cluster.start(late)?;
        cluster.run_until("it catches up", seconds(5), caught_up(late))?;
        assert!(cluster.trace.sent.contains_key(&(late, "spoiled")));
        Ok(())
    });
}

#[test]
fn the_only_source_takes_a_new_snapshot_when_it_cannot_read_its_own() {
    for kept_bytes in [0, 5000] {
        in_both_formats(3, small_log, |mut cluster, leader| {
            let [late, other] = all_but(&cluster, &[leader])[..] else { unreachable!() };
            cluster.kill(late);
            load(&mut cluster, leader, millis(10), seconds(1))?;
            cluster.kill(other);
            cluster.tamper(leader, ".snap", |file| file.truncate(kept_bytes));
            cluster.start(late)?;
            cluster.expect_service(&[leader, late], seconds(8))
        });
    }
}

#[test]
fn a_snapshot_of_a_newer_format_is_passed_over_for_another_peers() {
    in_both_formats(3, small_log, |mut cluster, leader| {
        let [late, upgraded] = all_but(&cluster, &[leader])[..] else { unreachable!() };
        cluster.kill(late);
        load(&mut cluster, leader, millis(10), seconds(1))?;
        // The source runs this release too, and would refuse to send a file with a higher format in its header.
        cluster.tamper(upgraded, ".snap", give_newer_state);
        cluster.start(late)?;
        cluster.run_until("it catches up", seconds(5), caught_up(late))?;
        assert!(cluster.trace.sent.contains_key(&(upgraded, "chunk")));
        assert!(!cluster.trace.sent.contains_key(&(late, "spoiled")));
        Ok(())
    });
}

#[test]
fn a_snapshot_that_met_a_full_disk_is_taken_later() {
    let slow = |setup: &mut Setup| {
        small_log(setup);
        setup.snapshot_time = millis(100);
    };
    in_both_formats(3, slow, |mut cluster, leader| {
        let follower = all_but(&cluster, &[leader])[0];
        cluster.write_bytes(leader, 5000);
        cluster.run_until("it is applied", seconds(1), |cluster| cluster.is_saving(follower))?;
        cluster.set_disk_full(follower, true);
        cluster.run_for(seconds(1))?;
        assert_eq!(cluster.log_base(follower).0, 0);
        cluster.set_disk_full(follower, false);
        load(&mut cluster, leader, millis(500), seconds(6))?;
        assert!(cluster.log_base(follower).0 > 0);
        Ok(())
    });
}

#[test]
fn a_folder_gets_value_files_only_once_the_level_has_risen_and_a_late_member_then_catches_up() {
    let held_back = |setup: &mut Setup| {
        small_log(setup);
        setup.max_level = Level::FAILOVER;
    };
    in_modes(&Mode::ALL, 3, held_back, |mut cluster, leader| {
        load(&mut cluster, leader, millis(10), millis(500))?;
        cluster.setup.max_level = Level::NEWEST;
        for member in cluster.members() {
            cluster.run_for(seconds(2))?;
            assert!(cluster.members().into_iter().all(|id| cluster.file_names(id, ".values").is_empty()));
            cluster.kill(member);
            cluster.start(member)?;
            cluster.expect_service(&cluster.members(), seconds(10))?;
        }
        cluster.run_until("every folder is migrated", seconds(5), |cluster| {
            cluster.members().into_iter().all(|id| cluster.file_bytes(id, ".values") > cluster.file_bytes(id, ".snap"))
        })?;
        let late = cluster.members()[0];
        cluster.empty_disk(late);
        cluster.start(late)?;
        cluster.expect_service(&cluster.members(), seconds(10))?;
        assert!(cluster.file_bytes(late, ".values") > 50 * 256 && cluster.unreadable_values(late) == 0);
        Ok(())
    });
}
