//! How links form, carry frames, fail and come back.

use super::*;

/// Waits until `member` has exchanged no packet with member `peer` for two link timeouts. If links sent keep-alives,
/// that would never happen.
async fn until_quiet(member: &Member, peer: u16) {
    let mut last = (member.datagrams(peer), Instant::now());
    until("the link is quiet", || {
        if member.datagrams(peer) != last.0 {
            last = (member.datagrams(peer), Instant::now());
        }
        last.1.elapsed() > 2 * LINK_TIMEOUT
    })
    .await;
}

#[tokio::test]
async fn members_that_start_together_all_link_once_and_lose_no_message() {
    let cluster = TestCluster { link_timeout: Duration::from_secs(5), ..TestCluster::new() };
    let numbers = 1..=20;
    let peers: Vec<_> = numbers.clone().map(|number| cluster.peer(number)).collect();
    let members: Vec<_> = numbers.clone().map(|number| (number, cluster.start(number, peers.clone()))).collect();
    for (number, member) in &members {
        for other in numbers.clone().filter(|other| other != number) {
            until("the link is up", || member.is_up(other)).await;
            assert!(member.send(other, Lane::Control, "hello"));
        }
    }
    for (_, member) in &members {
        until("all have greeted", || member.messages().len() == 19).await;
        assert!(numbers.clone().all(|other| !member.was_down(other)));
        assert_eq!(member.refusals(), [""; 0]);
    }
}

#[tokio::test]
async fn frames_queued_together_share_a_packet_and_an_idle_link_sends_nothing() {
    let ([one, two], _wire) = TestCluster::new().wired_pair().await;
    until_quiet(&one, 2).await;
    let before = one.datagrams(2).sent;
    for number in 0..50 {
        assert!(one.send(2, Lane::Entries, vec![number]));
    }
    until("all arrived", || two.messages().len() == 50).await;
    assert_eq!(two.messages().concat(), (0..50).collect::<Vec<u8>>());
    assert!(one.datagrams(2).sent - before <= 2);
    until_quiet(&one, 2).await;
    assert!(!one.was_down(2) && !two.was_down(1));
}

#[tokio::test]
async fn control_overtakes_bulk_which_crosses_a_narrow_lossy_path() {
    let cluster = TestCluster { link_timeout: Duration::from_secs(2), ..TestCluster::new() };
    let ([one, two], wire) = cluster.wired_pair().await;
    wire.lossy.store(true, Ordering::Relaxed);
    let large: Bytes = (0..1u32 << 20).map(|position| (position % 251) as u8).collect();
    assert!(one.send(2, Lane::Bulk, large.clone()) && one.send(2, Lane::Control, "urgent"));
    until("both arrived", || two.messages().len() == 2).await;
    assert!(two.messages() == [Bytes::from("urgent"), large]);
}

#[tokio::test]
async fn a_stalled_peer_fills_its_own_lane_and_delays_nobody() {
    let cluster = TestCluster { link_timeout: Duration::from_secs(60), ..TestCluster::new() };
    let ([one, _two], wire) = cluster.wired_pair().await;
    one.network.set_peers(vec![cluster.peer(1), wire.to(cluster.peer(2)), cluster.peer(3)]);
    let three = cluster.start(3, vec![cluster.peer(1)]);
    until("the third is linked", || one.is_up(3)).await;
    wire.set_cut([true, true]);

    let megabyte = Bytes::from(vec![0; 1 << 20]);
    let mut accepted = 0;
    for sent in 1..=30 {
        accepted += usize::from(one.send(2, Lane::Entries, megabyte.clone()));
        assert!(one.send(3, Lane::Entries, megabyte.clone()));
        until("the healthy peer has it", || three.messages().len() == sent).await;
    }
    assert!((15..=20).contains(&accepted), "the stalled lane took {accepted} MiB");
    assert!(one.send(2, Lane::Control, "another lane has room"));
}

#[tokio::test]
async fn a_cut_in_either_or_both_directions_takes_the_link_down_until_it_heals() {
    for cut in [[true, false], [false, true], [true, true]] {
        let ([one, two], wire) = TestCluster::new().wired_pair().await;
        until_quiet(&one, 2).await;
        wire.set_cut(cut);
        let since = Instant::now();
        until("both ends notice", || {
            one.send(2, Lane::Control, "anyone there?");
            two.send(1, Lane::Control, "anyone there?");
            one.was_down(2) && two.was_down(1)
        })
        .await;
        assert!((LINK_TIMEOUT..5 * LINK_TIMEOUT).contains(&since.elapsed()), "{cut:?}: {:?}", since.elapsed());
        assert!(!one.send(2, Lane::Control, "dropped"));
        wire.set_cut([false, false]);
        until("the link is back", || one.is_up(2) && two.is_up(1)).await;
    }
}

#[tokio::test]
async fn a_link_that_only_one_end_gave_up_is_replaced() {
    for (sender, receiver) in [(0, 1), (1, 0)] {
        let (members, wire) = TestCluster::new().wired_pair().await;
        let to = receiver as u16 + 1;
        until_quiet(&members[sender], to).await;
        wire.set_cut([true, true]);
        members[sender].send(to, Lane::Control, "lost");
        until("a single unacknowledged frame is noticed", || members[sender].was_down(to)).await;
        wire.set_cut([false, false]);
        until("the link is back", || members[sender].send(to, Lane::Control, "again")).await;
        until("it carries frames", || members[receiver].messages().contains(&"again".into())).await;
    }
}

#[tokio::test]
async fn a_pause_of_this_process_does_not_take_the_link_down() {
    let ([one, two], wire) = TestCluster::new().wired_pair().await;
    until_quiet(&one, 2).await;
    let before = one.datagrams(2);
    wire.set_cut([true, true]);
    one.send(2, Lane::Control, "before the pause");
    until("it was sent", || one.datagrams(2) != before).await;
    std::thread::sleep(3 * LINK_TIMEOUT);
    wire.set_cut([false, false]);
    until_quiet(&one, 2).await;
    assert_eq!(two.messages(), ["before the pause"]);
    assert!(!one.was_down(2));
}

#[tokio::test]
async fn a_peer_that_restarts_without_a_goodbye_is_back_within_a_second() {
    for (stays, restarts) in [(1, 2), (2, 1)] {
        let cluster = TestCluster::new();
        let ([one, two], wire) = cluster.wired_pair().await;
        let (survivor, old) = if stays == 1 { (one, two) } else { (two, one) };
        until_quiet(&survivor, restarts).await;
        wire.set_cut([true, true]);
        drop(old);
        until("the port is free", || std::net::UdpSocket::bind(cluster.address(restarts)).is_ok()).await;
        wire.set_cut([false, false]);
        survivor.clear();

        let since = Instant::now();
        let new = cluster.start(restarts, vec![wire.to(cluster.peer(stays))]);
        until("the link is replaced", || survivor.is_up(restarts) && new.is_up(stays)).await;
        assert!(since.elapsed() < Duration::from_secs(1));
        assert!(survivor.send(restarts, Lane::Control, "welcome back"));
        until("it carries frames", || new.messages() == ["welcome back"]).await;
        assert!(!survivor.was_down(restarts));
    }
}

#[tokio::test]
async fn a_removed_peer_is_cut_off_and_then_refused() {
    let cluster = TestCluster::new();
    let ([one, two], _wire) = cluster.wired_pair().await;
    one.network.set_peers(vec![cluster.peer(1)]);
    until("both ends know", || one.was_down(2) && two.was_down(1)).await;
    until("its dial is refused", || one.refusals().contains(&"unknown_member")).await;
    assert!(!one.send(2, Lane::Control, "dropped") && !two.is_up(1));
}
