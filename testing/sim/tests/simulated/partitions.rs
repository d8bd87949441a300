//! Network failures that have stopped other Raft systems.

use epiraft_sim::graphs::SERVICE_TIME;
use epiraft_sim::{Cluster, Violation};
use protocol::MemberId;

use crate::scenarios::{all_but, in_every_mode, in_tree, isolate, load, millis, seconds};

fn messages(cluster: &Cluster) -> u64 {
    cluster.trace.sent.values().sum()
}

/// Checks that `group` serves in time, and that it still serves, with no further election, after every timeout could
/// have fired.
fn keeps_serving(cluster: &mut Cluster, group: &[MemberId]) -> Result<(), Violation> {
    cluster.expect_service(group, SERVICE_TIME)?;
    cluster.run_for(seconds(5))?;
    let campaigns = cluster.trace.campaigns;
    cluster.run_for(seconds(60))?;
    assert_eq!(cluster.trace.campaigns, campaigns);
    cluster.expect_service(group, millis(100))
}

#[test]
fn one_cut_link_of_the_leader_causes_no_election() {
    in_tree(3, |mut cluster, leader| {
        cluster.network.cut(leader, all_but(&cluster, &[leader])[0]);
        let (campaigns, all) = (cluster.trace.campaigns, cluster.members());
        keeps_serving(&mut cluster, &all)?;
        assert_eq!(cluster.trace.campaigns, campaigns);
        Ok(())
    });
}

#[test]
fn all_serve_when_only_the_links_of_one_follower_survive() {
    in_tree(5, |mut cluster, leader| {
        let (hub, all) = (all_but(&cluster, &[leader])[0], cluster.members());
        cluster.network.keep_only(all.iter().map(|&member| (hub, member)));
        keeps_serving(&mut cluster, &all)
    });
}

#[test]
fn four_elect_through_a_hub_whose_log_is_behind() {
    in_tree(5, |mut cluster, leader| {
        let rest = all_but(&cluster, &[leader]);
        isolate(&mut cluster, rest[0]);
        cluster.expect_service(&[leader], seconds(1))?;
        cluster.network.keep_only(rest.iter().map(|&member| (rest[0], member)));
        assert!(cluster.applied(rest[0]) < cluster.applied(leader));
        keeps_serving(&mut cluster, &rest)
    });
}

#[test]
fn five_in_a_line_serve_wherever_the_leader_is() {
    for place in 0..3 {
        in_tree(5, |mut cluster, leader| {
            let mut line = all_but(&cluster, &[leader]);
            line.insert(place, leader);
            cluster.network.keep_only(line.windows(2).map(|pair| (pair[0], pair[1])));
            keeps_serving(&mut cluster, &line)
        });
    }
}

#[test]
fn a_leader_that_hears_nothing_steps_down() {
    in_every_mode(5, |mut cluster, leader| {
        let rest = all_but(&cluster, &[leader]);
        rest.iter().for_each(|&member| cluster.network.block(member, leader));
        keeps_serving(&mut cluster, &rest)?;
        assert_ne!(cluster.leader(), Some(leader));
        Ok(())
    });
}

#[test]
fn a_follower_that_receives_nothing_for_a_while_or_restarts_changes_no_term() {
    in_every_mode(5, |mut cluster, leader| {
        let (follower, campaigns) = (all_but(&cluster, &[leader])[0], cluster.trace.campaigns);
        cluster.members().into_iter().for_each(|member| cluster.network.block(member, follower));
        cluster.run_for(seconds(10))?;
        cluster.network.heal();
        cluster.expect_service(&cluster.members(), SERVICE_TIME)?;
        cluster.kill(follower);
        cluster.run_for(seconds(3))?;
        cluster.start(follower)?;
        cluster.run_for(seconds(5))?;
        assert_eq!((cluster.trace.campaigns, cluster.leader()), (campaigns, Some(leader)));
        cluster.expect_service(&cluster.members(), millis(200))
    });
}

#[test]
fn a_member_that_returns_with_a_lower_term_completes_a_prompt_election() {
    in_every_mode(4, |mut cluster, first| {
        let others = all_but(&cluster, &[first]);
        let (absent, second) = (others[0], others[1]);
        cluster.kill(absent);
        cluster.hand_over(first, second);
        cluster.run_until("a new term has a leader", seconds(1), |cluster| cluster.leader() == Some(second))?;
        cluster.expect_service(&[second], seconds(1))?;
        cluster.kill(second);
        cluster.run_for(seconds(5))?;
        cluster.start(absent)?;
        cluster.expect_service(&all_but(&cluster, &[second]), seconds(3))
    });
}

#[test]
fn a_starved_or_flapping_member_of_51_causes_no_election_and_no_storm() {
    in_tree(51, |mut cluster, leader| {
        let pace = millis(50);
        let start = messages(&cluster);
        load(&mut cluster, leader, pace, seconds(3))?;
        let calm = messages(&cluster) - start;
        let victim = *cluster.trace.parents.iter().find(|(_, parent)| **parent == leader).expect("a relay").0;
        let (campaigns, changes) = (cluster.trace.campaigns, cluster.trace.tree_changes);
        for cycle in 0..10 {
            let start = messages(&cluster);
            match cycle % 4 {
                0 => cluster.pause(victim, millis(2500)),
                2 => isolate(&mut cluster, victim),
                _ => cluster.network.heal(),
            }
            load(&mut cluster, leader, pace, seconds(3))?;
            let sent = messages(&cluster) - start;
            assert!(sent < calm * 2, "{sent} messages in cycle {cycle}, against {calm} when calm");
        }
        assert_eq!(cluster.trace.campaigns, campaigns);
        // The victim has become a leaf, so its later failures change only its own place in the tree.
        assert!(cluster.trace.parents.values().all(|&parent| parent != victim));
        println!("{} tree changes", cluster.trace.tree_changes - changes);
        assert!(cluster.trace.tree_changes - changes <= 25, "{} tree changes", cluster.trace.tree_changes - changes);
        Ok(())
    });
}
