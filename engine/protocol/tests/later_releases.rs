//! Checks that a relay passes on, byte for byte, the messages and fields of a later release that it cannot read.

use std::sync::Arc;
use std::time::Duration;

use epiraft_protocol::relay::Input;
use epiraft_protocol::{
    Effect, Effects, FolderId, Founding, Level, LocalMember, Machine, Machines, Member, MemberId, Membership, Message,
    Mode, Profile, Recovered, Settings, Time,
};
use serde::Serialize;

/// Encodes `content` as the variant of an enum with this tag, in the way that messages and the bodies of entries are
/// encoded.
fn tagged<T: Serialize>(tag: &'static str, content: T) -> impl Serialize {
    std::collections::BTreeMap::from([(tag, content)])
}

/// A value with parts of many types, which stands for a field that a later release has added.
fn future_field() -> impl Serialize {
    (-7, 1.5, "text", bytes::Bytes::from("bytes"), tagged("nested", [(), ()]), u64::MAX)
}

/// Delivers a message from member 1 to member 2, and returns the encoding of what member 2 sends on to member 3.
fn passed_on(message: impl Serialize) -> Vec<u8> {
    let seed = Membership::founding(["a", "b", "c"].map(|name| Member::new(name, name)).into()).unwrap();
    let (name, folder, founding, level) = ("b".to_owned(), FolderId(1), Founding::MayCampaign, Level::NEWEST);
    let own = LocalMember {
        address: name.clone(),
        name,
        folder,
        founding,
        client_url: String::new(),
        capacity: Default::default(),
        supported: level,
        offered: level,
    };
    let (settings, now) = (Settings::new(Mode::Tree, Profile::Lan), Time::default());
    let mut relay = Machines::new(own, settings, Arc::new(seed), Recovered::default(), 1, now).unwrap().relay;
    let mut out = Effects::default();
    relay.handle(now, Input::Link(MemberId(3), Some(Duration::from_millis(1))), &mut out);
    let message: Message = rmp_serde::from_slice(&encoded(message)).unwrap();
    relay.handle(now, Input::Peer(MemberId(1), message), &mut out);
    let sent = out.drain().find_map(|effect| match effect {
        Effect::Transmit { to, message } if to == [MemberId(3)] => Some(encoded(message)),
        _ => None,
    });
    sent.expect("it is passed on")
}

fn encoded(message: impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec(&message).unwrap()
}

#[test]
fn a_message_of_an_unknown_kind_is_relayed() {
    let relayed = |hops| tagged("x", (1, [3], hops, tagged("unheard of", future_field()), future_field()));
    assert_eq!(passed_on(relayed(2)), encoded(relayed(1)));
}

#[test]
fn a_known_message_is_relayed_with_its_unknown_fields() {
    let relayed = |hops| tagged("x", (1, [3], hops, tagged("c", (1, 5, future_field()))));
    assert_eq!(passed_on(relayed(2)), encoded(relayed(1)));
}

#[test]
fn a_round_goes_down_the_tree_with_its_unknown_fields_and_those_of_its_entries() {
    let round = |below: Vec<(u16, u8)>| {
        let entries = [(0, "e", future_field(), future_field())];
        tagged("r", (0, 1, "t", 1, (0, 0), entries, 0, 0, (), below, (), future_field()))
    };
    assert_eq!(passed_on(round(vec![(3, 0)])), encoded(round(Vec::new())));
}
