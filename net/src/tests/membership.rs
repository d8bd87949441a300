//! Members whose ideas of the membership differ.

use super::*;

fn membership(version: u64, content: impl Into<Bytes>) -> Membership {
    Membership { version, content: content.into(), ..Membership::default() }
}

fn start(site: &Site, number: u16, peers: Vec<Peer>, membership: Membership) -> Member {
    Member::start(Options { membership, ..site.options(number, peers) }).unwrap()
}

fn memberships(member: &Member) -> Vec<Bytes> {
    member.collect(|event| if let Event::Membership(content) = event { Some(content.clone()) } else { None })
}

#[tokio::test]
async fn a_stale_member_learns_of_a_newcomer_and_then_links() {
    let site = Site::new();
    let largest = membership(5, vec![7; crate::MAX_MEMBERSHIP_BYTES]);
    let stale = start(&site, 1, Vec::new(), membership(4, "old"));
    let newcomer = start(&site, 2, vec![site.peer(1)], largest.clone());
    until("it is told, and refuses", || stale.refusals().contains(&"unknown_member")).await;
    assert_eq!(memberships(&stale)[0], largest.content);
    stale.network.set_membership(largest);
    stale.network.set_peers(vec![site.peer(1), site.peer(2)]);
    until("they are linked", || stale.is_up(2) && newcomer.is_up(1)).await;
    assert!(memberships(&newcomer).is_empty());
}

#[tokio::test]
async fn a_removed_member_is_told_by_the_one_that_refuses_it() {
    let site = Site::new();
    let rest = start(&site, 1, Vec::new(), membership(5, "without m2"));
    let removed = start(&site, 2, vec![site.peer(1)], membership(0, "seed"));
    until("it is refused", || rest.refusals().contains(&"unknown_member")).await;
    assert_eq!(memberships(&removed)[0], "without m2");
    assert!(rest.incarnation(2).is_empty() && removed.incarnation(1).is_empty());
}

#[tokio::test]
async fn differing_ids_are_refused_after_the_membership_is_passed() {
    let site = Site::new();
    let one = start(&site, 1, vec![Peer { id: MemberId(9), ..site.peer(2) }], membership(5, "m2 is 9"));
    let two = start(&site, 2, vec![site.peer(1)], membership(0, "seed"));
    until("one refuses", || [one.refusals(), two.refusals()].concat().contains(&"member_id")).await;
    assert_eq!(memberships(&two)[0], "m2 is 9");
    assert!(one.incarnation(9).is_empty() && two.incarnation(1).is_empty());
}

#[tokio::test]
async fn differing_seeds_are_refused() {
    let site = Site::new();
    let one = start(&site, 1, vec![site.peer(2)], membership(0, "a"));
    let two = start(&site, 2, vec![site.peer(1)], membership(0, "b"));
    until("one refuses", || [one.refusals(), two.refusals()].concat().contains(&"peer_list")).await;
    assert!(one.incarnation(2).is_empty() && memberships(&one).is_empty() && memberships(&two).is_empty());
}

#[tokio::test]
async fn a_new_address_cuts_short_a_dial_to_the_old_one() {
    // The dial would otherwise wait longer than the test does.
    let site = Site { link_timeout: Duration::from_secs(60), ..Site::new() };
    let silent = UdpSocket::bind(site.address(3)).await.unwrap();
    let astray = |number| Peer { address: site.address(3).to_string(), ..site.peer(number) };
    let one = site.start(1, vec![astray(2)]);
    silent.readable().await.unwrap();
    let _two = site.start(2, vec![astray(1)]);
    one.network.set_peers(vec![site.peer(1), site.peer(2)]);
    until("they are linked", || one.is_up(2)).await;
}
