//! Orders of events during a catch-up that are too rare to steer a simulated cluster into.

use std::sync::Arc;

use epiraft_protocol::message::{Chunk, Pull};
use epiraft_protocol::replication::{Input, Replication};
use epiraft_protocol::*;

const PEER: MemberId = MemberId(1);

/// Returns the Replication of a follower whose log has ten entries that were never committed.
fn follower() -> Replication {
    let seed = Membership::founding(["a", "b", "c"].map(|name| Member::new(name, name)).into()).unwrap();
    let own = LocalMember {
        name: "b".into(),
        address: "b".into(),
        folder: FolderId(1),
        founding: Founding::MayCampaign,
        client_url: String::new(),
        capacity: Capacity::default(),
        supported: Level::NEWEST,
        offered: Level::NEWEST,
    };
    let (ballot, entries) = (Ballot { term: Term(2), vote: None }, vec![Entry::new(Term(1), Body::Empty); 10]);
    let (settings, recovered) =
        (Settings::new(Mode::Tree, Profile::Lan), Recovered { ballot, entries, ..Recovered::default() });
    Machines::new(own, settings, Arc::new(seed), recovered, 1, Time::default()).unwrap().replication
}

fn effects_of(replication: &mut Replication, input: Input) -> Vec<Effect> {
    let mut out = Effects::default();
    replication.handle(Time::default(), input, &mut out);
    out.drain().collect()
}

/// The log writer may not have replaced the log on disk yet.
#[test]
fn entries_that_a_snapshot_has_replaced_are_not_read_from_disk_for_a_peer() {
    let mut follower = follower();
    let head = SnapshotHeader { position: Position { term: Term(2), index: Index(50) }, ..SnapshotHeader::default() };
    let snapshot = Snapshot { head, size: 1, format: SnapshotFormat::Checkpoint };
    effects_of(&mut follower, Input::Snapshot(SnapshotOutcome::Received(snapshot)));
    let last = Position { term: Term(1), index: Index(3) };
    let pull = Pull { term: Term(2), matched: last.index, last, is_log_transfer: false, window: 0, continues: false };
    let effects = effects_of(&mut follower, Input::Peer(PEER, Message::Pull(pull)));
    assert!(
        matches!(&effects[..], [Effect::Relay(relay::Input::Send { message: Message::NeedSnapshot(_), .. })]),
        "{effects:?}"
    );
}

#[test]
fn the_files_of_a_failed_download_are_deleted_when_the_log_takes_its_place() {
    let mut follower = follower();
    let other = MemberId(3);
    effects_of(&mut follower, Input::Sources(vec![PEER, other]));
    let first = Chunk { size: 100, data: "start".into(), manifest: 7, ..Chunk::default() };
    effects_of(&mut follower, Input::Peer(PEER, Message::Chunk(first)));
    effects_of(&mut follower, Input::Snapshot(SnapshotOutcome::NotReceived { is_corrupt: true }));
    let effects =
        effects_of(&mut follower, Input::Peer(other, Message::Chunk(Chunk { has_log: true, ..Chunk::default() })));
    assert!(effects.iter().any(|effect| matches!(effect, Effect::Snapshot(SnapshotTask::Abandon))), "{effects:?}");
}
