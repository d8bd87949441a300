//! Tests of datagrams, and of the early signs that a link or a peer has failed.

use super::*;

fn reporting_silence() -> TestCluster {
    TestCluster {
        link_timeout: Duration::from_secs(5),
        min_silence: Some(Duration::from_millis(100)),
        ..TestCluster::new()
    }
}

fn has(member: &Member, event: Event) -> bool {
    member.events.lock().contains(&event)
}

fn finds_closed(member: &Member, number: u16) -> bool {
    member.events.lock().iter().any(|event| matches!(event, Event::PortClosed { peer, .. } if peer.0 == number))
}

#[tokio::test]
async fn a_closed_port_is_reported_and_loses_no_datagram_on_other_links() {
    let cluster = reporting_silence();
    let (to_two, to_three) = (cluster.peer(2), cluster.peer(3));
    // The second member has its own runtime. Dropping that runtime closes its socket without telling its peers, as a
    // crash would.
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let options = cluster.options(2, vec![cluster.peer(1)]);
    let two = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let member = runtime.block_on(async {
            let member = Member::start(options).unwrap();
            let _ = stopped.await;
            member
        });
        drop(runtime);
        drop(member);
    });
    let (one, three) = (cluster.start(1, vec![to_two, to_three]), cluster.start(3, vec![cluster.peer(1)]));
    until("all are linked", || one.is_up(2) && one.is_up(3)).await;
    assert!(!finds_closed(&one, 2));
    drop(stop);
    two.join().unwrap();

    // An ICMP error for member 2 makes the next send fail, whichever peer it is for. Datagrams are never resent, so
    // this loop would hang if that failure lost one for member 3.
    for number in 0..50 {
        one.send(2, Lane::Control, "anyone there?");
        assert!(one.send(3, Lane::Datagram, vec![number]));
        until("the datagram has arrived", || three.messages().len() > number.into()).await;
    }
    until("the hint has come", || finds_closed(&one, 2)).await;
    assert!(!finds_closed(&one, 3));
}

#[tokio::test]
async fn a_silent_link_is_reported_before_it_is_closed_and_comes_back_with_all_its_frames() {
    let ([one, two], wire) = reporting_silence().wired_pair().await;
    wire.set_cut([true, true]);
    one.send(2, Lane::Control, "delayed");
    until("the silence is reported", || has(&one, Event::Silent { peer: MemberId(2) })).await;
    one.clear();
    wire.set_cut([false, false]);
    until("the link is back", || one.is_up(2)).await;
    until("the frame has arrived", || two.messages() == ["delayed"]).await;
    assert!(!one.was_down(2) && !has(&one, Event::ProcessEnded { peer: MemberId(2) }));
}

#[tokio::test]
async fn a_silent_link_is_probed_without_backing_off() {
    let ([one, _two], wire) = reporting_silence().wired_pair().await;
    wire.set_cut([true, true]);
    one.send(2, Lane::Control, "delayed");
    until("the silence is reported", || has(&one, Event::Silent { peer: MemberId(2) })).await;
    let before = one.datagrams(2).sent;
    // Without the watchdog's probes, QUIC would double its wait each time, and send only a dozen packets or so before
    // the link is closed.
    until("many probes are sent", || one.was_down(2) || one.datagrams(2).sent >= before + 25).await;
    assert!(!one.was_down(2));
}

#[tokio::test]
async fn a_restarted_peer_is_reported_as_an_ended_process() {
    let cluster = reporting_silence();
    let ([one, two], wire) = cluster.wired_pair().await;
    wire.set_cut([true, true]);
    drop(two);
    until("the port is free", || std::net::UdpSocket::bind(cluster.address(2)).is_ok()).await;
    wire.set_cut([false, false]);
    assert!(!has(&one, Event::ProcessEnded { peer: MemberId(2) }));
    let _two = cluster.start(2, vec![wire.to(cluster.peer(1))]);
    until("the hint has come", || has(&one, Event::ProcessEnded { peer: MemberId(2) })).await;
}

#[tokio::test]
async fn a_frame_too_large_for_a_datagram_takes_a_lane() {
    let ([one, two], _wire) = TestCluster::new().wired_pair().await;
    let large = Bytes::from(vec![7; 5000]);
    assert!(one.send(2, Lane::Datagram, large.clone()));
    until("it has arrived", || two.messages() == std::slice::from_ref(&large)).await;
}
