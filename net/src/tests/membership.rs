//! Tests of handshakes between members that have different memberships.

use super::*;

fn membership(version: u64, content: impl Into<Bytes>) -> Membership {
    Membership { version, content: content.into(), ..Membership::default() }
}

fn start(cluster: &TestCluster, number: u16, peers: Vec<Peer>, membership: Membership) -> Member {
    Member::start(Options { membership, ..cluster.options(number, peers) }).unwrap()
}

fn memberships(member: &Member) -> Vec<Bytes> {
    member.collect(|event| if let Event::Membership(content) = event { Some(content.clone()) } else { None })
}

#[tokio::test]
async fn a_stale_member_learns_of_a_newcomer_and_then_links() {
    let cluster = TestCluster::new();
    let largest = membership(5, vec![7; crate::MAX_MEMBERSHIP_BYTES]);
    let stale = start(&cluster, 1, Vec::new(), membership(4, "old"));
    let newcomer = start(&cluster, 2, vec![cluster.peer(1)], largest.clone());
    until("it is told, and refuses", || stale.refusals().contains(&"unknown_member")).await;
    assert_eq!(memberships(&stale)[0], largest.content);
    stale.network.set_membership(largest);
    stale.network.set_peers(vec![cluster.peer(1), cluster.peer(2)]);
    until("they are linked", || stale.is_up(2) && newcomer.is_up(1)).await;
    assert!(memberships(&newcomer).is_empty());
}

#[tokio::test]
async fn a_removed_member_gets_the_new_membership_from_the_peer_that_refuses_it() {
    let cluster = TestCluster::new();
    let rest = start(&cluster, 1, Vec::new(), membership(5, "without m2"));
    let removed = start(&cluster, 2, vec![cluster.peer(1)], membership(0, "seed"));
    until("it is refused", || rest.refusals().contains(&"unknown_member")).await;
    assert_eq!(memberships(&removed)[0], "without m2");
    assert!(rest.link_changes(2).is_empty() && removed.link_changes(1).is_empty());
}

#[tokio::test]
async fn differing_ids_are_refused_after_the_membership_is_passed() {
    let cluster = TestCluster::new();
    let one = start(&cluster, 1, vec![Peer { id: MemberId(9), ..cluster.peer(2) }], membership(5, "m2 is 9"));
    let two = start(&cluster, 2, vec![cluster.peer(1)], membership(0, "seed"));
    until("one refuses", || [one.refusals(), two.refusals()].concat().contains(&"member_id")).await;
    assert_eq!(memberships(&two)[0], "m2 is 9");
    assert!(one.link_changes(9).is_empty() && two.link_changes(1).is_empty());
}

#[tokio::test]
async fn differing_seeds_are_refused() {
    let cluster = TestCluster::new();
    let one = start(&cluster, 1, vec![cluster.peer(2)], membership(0, "a"));
    let two = start(&cluster, 2, vec![cluster.peer(1)], membership(0, "b"));
    until("one refuses", || [one.refusals(), two.refusals()].concat().contains(&"peer_list")).await;
    assert!(one.link_changes(2).is_empty() && memberships(&one).is_empty() && memberships(&two).is_empty());
}

#[tokio::test]
async fn a_new_address_cuts_short_a_dial_to_the_old_one() {
    // With this link timeout, a dial to the old address would outlast the test unless it is cut short.
    let cluster = TestCluster { link_timeout: Duration::from_secs(60), ..TestCluster::new() };
    let silent = UdpSocket::bind(cluster.address(3)).await.unwrap();
    let misaddressed = |number| Peer { address: cluster.address(3).to_string(), ..cluster.peer(number) };
    let one = cluster.start(1, vec![misaddressed(2)]);
    silent.readable().await.unwrap();
    let _two = cluster.start(2, vec![misaddressed(1)]);
    one.network.set_peers(vec![cluster.peer(1), cluster.peer(2)]);
    until("they are linked", || one.is_up(2)).await;
}

#[tokio::test]
async fn a_peer_list_is_not_reported_as_a_membership_when_only_the_levels_differ() {
    let cluster = TestCluster::new();
    let at_level = |level| {
        let claims = protocol::Claims { level, supported: protocol::Level::NEWEST, ..Default::default() };
        Membership { claims, ..membership(0, "seed") }
    };
    let founder = start(&cluster, 1, vec![cluster.peer(2)], at_level(protocol::Level::NEWEST));
    let other = start(&cluster, 2, vec![cluster.peer(1)], at_level(protocol::Level::FIRST));
    until("they are linked", || founder.is_up(2) && other.is_up(1)).await;
    assert!(memberships(&other).is_empty());
}
