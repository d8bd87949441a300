//! The cost of mode `tree`, and how the tree is repaired. Time is simulated, so the bounds on it are exact.

use std::collections::BTreeMap;
use std::time::Duration;

use epiraft_sim::load::sweep;
use epiraft_sim::{Cluster, Costs, Setup, Violation};
use protocol::{MemberId, Mode};

use crate::scenarios::{Outcome, all_but, in_tree, load, millis, seconds, sent, serving};

fn first_child(cluster: &Cluster, of: MemberId) -> MemberId {
    *cluster.trace.parents.iter().find(|(_, parent)| **parent == of).expect("a child").0
}

#[test]
fn messages_a_round_at_the_busiest_member_stay_flat_up_to_51_members() -> Outcome {
    assert_flat_message_count([21, 51])
}

#[test]
#[ignore = "a long run"]
fn messages_a_round_at_the_busiest_member_stay_flat_up_to_255_members() -> Outcome {
    assert_flat_message_count([101, 255])
}

fn assert_flat_message_count(sizes: [usize; 2]) -> Outcome {
    for members in sizes {
        let (mut cluster, leader) = serving(Setup::new(1, members, Mode::Tree))?;
        cluster.run_for(seconds(1))?;
        cluster.trace.sent.clear();
        cluster.trace.received.clear();
        load(&mut cluster, leader, millis(5), seconds(1))?;
        let rounds = sent(&cluster, "round")[&leader] / 4;
        let busiest =
            sent(&cluster, "").into_iter().map(|(id, sent)| sent + cluster.trace.received[&id]).max().unwrap();
        let each = busiest as f64 / rounds as f64;
        println!("{members} members: the busiest sends and receives {each:.1} messages a round");
        // A relay exchanges a round and a report with its parent and with each of four children, which makes ten.
        // Digests add a little.
        assert!((8.0..10.5).contains(&each), "{each} messages a round at {members} members");
    }
    Ok(())
}

#[test]
fn writes_that_come_at_their_own_pace_are_seldom_held_back() -> Outcome {
    let (mut cluster, leader) = serving(Setup::new(1, 21, Mode::Tree))?;
    let alone = load(&mut cluster, leader, millis(50), seconds(2))?;
    let loaded = load(&mut cluster, leader, Duration::from_micros(100), seconds(1))?;
    // On average a write waits half a round, and then takes one round. If the leader delayed rounds, the wait would be
    // a whole round.
    let (alone, loaded) = (alone[alone.len() / 2], loaded[loaded.len() / 2]);
    assert!(loaded < alone * 7 / 4, "{loaded:?} against {alone:?}");
    Ok(())
}

#[test]
fn digests_slow_down_while_all_is_well_and_not_while_a_link_is_down() {
    in_tree(15, |mut cluster, leader| {
        let digests = |cluster: &mut Cluster| {
            cluster.run_for(seconds(5))?;
            cluster.trace.sent.clear();
            cluster.run_for(seconds(10))?;
            Ok::<_, Violation>(sent(cluster, "digest").values().sum::<u64>() / 15)
        };
        assert!((9..=11).contains(&digests(&mut cluster)?));
        let relay = first_child(&cluster, leader);
        cluster.network.cut(leader, relay);
        assert!((99..=101).contains(&digests(&mut cluster)?));
        cluster.network.heal();
        assert!((9..=11).contains(&digests(&mut cluster)?));
        Ok(())
    });
}

#[test]
fn dead_relays_cost_their_subtrees_a_moment_and_no_election() {
    in_tree(51, |mut cluster, leader| {
        let relay = first_child(&cluster, leader);
        let orphan = first_child(&cluster, relay);
        let campaigns = cluster.trace.campaigns;
        // Without two of the four subtrees and a leaf, there is no majority.
        cluster.trace.parents.remove(&relay);
        cluster.kill(first_child(&cluster, leader));
        cluster.kill(relay);
        let taken = load(&mut cluster, orphan, millis(5), seconds(1))?;
        assert!(taken[taken.len() - 1] < millis(500), "a write took {:?}", taken.last());
        cluster.run_for(seconds(15))?;
        let changes = cluster.trace.tree_changes;
        cluster.run_for(seconds(30))?;
        assert_eq!((cluster.trace.campaigns, cluster.trace.tree_changes), (campaigns, changes));
        Ok(())
    });
}

#[test]
fn losing_every_relay_and_all_that_can_be_spared_at_once_causes_no_election() {
    in_tree(51, |mut cluster, leader| {
        let (campaigns, mut doomed) = (cluster.trace.campaigns, all_but(&cluster, &[leader]));
        doomed.sort_by_key(|id| !cluster.trace.parents.values().any(|parent| parent == id));
        doomed.into_iter().take(25).for_each(|id| cluster.kill(id));
        let taken = load(&mut cluster, leader, millis(20), seconds(10))?;
        assert!(taken[taken.len() - 1] < millis(1200), "a write took {:?}", taken.last());
        assert_eq!(cluster.trace.campaigns, campaigns);
        assert!(load(&mut cluster, leader, millis(20), seconds(1))?.iter().all(|&taken| taken < millis(30)));
        Ok(())
    });
}

#[test]
fn a_relay_with_a_slow_disk_or_slow_links_becomes_a_leaf() {
    let faults: [fn(&mut Cluster, MemberId); 2] = [
        |cluster, relay| cluster.stall_disk(relay, seconds(100)),
        |cluster, relay| {
            cluster.members().into_iter().for_each(|peer| cluster.network.set_delay(relay, peer, millis(300)))
        },
    ];
    for fault in faults {
        in_tree(15, |mut cluster, leader| {
            let relay = first_child(&cluster, leader);
            fault(&mut cluster, relay);
            load(&mut cluster, leader, millis(20), seconds(2))?;
            assert!(cluster.trace.parents.values().all(|&parent| parent != relay));
            let taken = load(&mut cluster, leader, millis(20), seconds(20))?;
            assert!(taken[taken.len() / 2] < millis(3));
            assert!(cluster.trace.parents.values().all(|&parent| parent != relay));
            Ok(())
        });
    }
}

#[test]
fn a_member_that_is_behind_pulls_from_a_peer_and_not_from_the_leader() {
    in_tree(15, |mut cluster, leader| {
        let leaf = first_child(&cluster, first_child(&cluster, leader));
        cluster.kill(leaf);
        (0..40).for_each(|_| _ = cluster.write_bytes(leader, 100_000));
        cluster.run_for(seconds(3))?;
        cluster.network.cut(leaf, leader);
        cluster.trace.sent.clear();
        cluster.start(leaf)?;
        cluster.run_until("it catches up", seconds(1), |cluster| cluster.applied(leaf) == Some(cluster.committed()))?;
        let replies = sent(&cluster, "supply");
        assert!(replies.values().sum::<u64>() >= 4 && !replies.contains_key(&leader), "{replies:?}");
        Ok(())
    });
}

#[test]
fn followers_learn_of_a_commit_promptly_and_reads_write_nothing() {
    in_tree(15, |mut cluster, leader| {
        cluster.write(leader);
        cluster.run_for(millis(20))?;
        let committed = cluster.committed();
        assert!(cluster.members().into_iter().all(|member| cluster.applied(member) == Some(committed)));
        let reads: Vec<_> = all_but(&cluster, &[]).into_iter().map(|member| cluster.read(member)).collect();
        cluster.run_for(millis(10))?;
        assert!(reads.into_iter().all(|read| cluster.is_done(read)));
        assert_eq!(cluster.committed(), committed);
        Ok(())
    });
}

#[test]
fn any_member_comes_to_know_the_tree_and_the_broken_links() {
    in_tree(15, |mut cluster, leader| {
        let relay = first_child(&cluster, leader);
        cluster.network.cut(leader, relay);
        cluster.run_for(seconds(5))?;
        cluster.ask_topology(all_but(&cluster, &[leader, relay])[5]);
        cluster.run_for(millis(1))?;
        cluster.trace.parents.remove(&leader);
        let topology = &cluster.trace.topology;
        assert_eq!(
            topology.tree.iter().map(|&(parent, child)| (child, parent)).collect::<BTreeMap<_, _>>(),
            cluster.trace.parents
        );
        assert_eq!(topology.down, [(leader.min(relay), leader.max(relay)), (leader.max(relay), leader.min(relay))]);
        Ok(())
    });
}

#[test]
fn with_a_core_each_a_leader_is_limited_by_the_messages_that_it_sends() -> Outcome {
    let message = Duration::from_micros(100);
    let costs = Some(Costs { message, kibibyte: Duration::ZERO, request: Duration::ZERO });
    let flat_out = |mode, max_batch_entries| {
        let mut setup = Setup { costs, ..Setup::new(1, 21, mode) };
        setup.settings.max_batch_entries = max_batch_entries;
        Ok(sweep(setup, 10, 8, [None].into_iter())?[0].rate)
    };
    // Each write is 20 messages out and at most 20 back, so 250 to 500 a second, less the heartbeats.
    let unbatched = flat_out(Mode::Raft, 1)?;
    assert!((200.0..=500.0).contains(&unbatched), "{unbatched}");
    assert!(flat_out(Mode::Tree, 4096)? > unbatched * 4.0);
    Ok(())
}

#[test]
fn a_large_cluster_that_is_still_making_its_links_does_not_gossip_about_them() -> Outcome {
    let mut cluster = Cluster::new(Setup { redial_time: seconds(10), ..Setup::new(1, 101, Mode::Tree) })?;
    let members = cluster.members();
    cluster.network.keep_only([]);
    members.iter().for_each(|&member| cluster.kill(member));
    members.iter().try_for_each(|&member| cluster.start(member))?;
    // As when handshakes are slow: the links come up one by one, over ten seconds.
    cluster.network.heal();
    cluster.run_for(seconds(2))?;
    assert_eq!(
        ["digest", "links", "relayed"].map(|kind| sent(&cluster, kind).values().sum::<u64>() > 1000),
        [false; 3]
    );
    cluster.expect_service(&members, seconds(20))
}
