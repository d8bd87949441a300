//! Fuzzes the decoding and handling of frames from peers. The first byte of an input selects the mode, the receiver and
//! the sender. The remaining bytes are the stream that the receiver reads.

use std::time::Duration;

use protocol::message::{
    Chunk, Fetch, Offer, PartialCount, Pong, Pull, PullReply, Read, Refusal, Registration, Relayed, Renewed,
    RequestIds, ValueId, ValueReply,
};
use protocol::{
    Effect, Enclosed, FolderId, Index, Level, MemberId, Message, Mode, Nonce, Position, RequestId, Round, Session, Term,
};

use super::cluster::{Cluster, MEMBERS};
use super::within_limit;

/// Returns the mode, the sender and the receiver that an input's first byte selects.
fn route(choice: u8) -> (Mode, MemberId, MemberId) {
    let choice = usize::from(choice);
    let to = choice / 4 % 3;
    (Mode::ALL[choice % 4], MEMBERS[(to + 1 + choice / 12 % 2) % 3], MEMBERS[to])
}

pub fn check(input: &[u8]) -> bool {
    let Some((&choice, stream)) = input.split_first() else { return false };
    // Decode the stream both whole and in small pieces, which must give the same result. Also decode it as the body of
    // one frame with a correct length, so that the fuzzer need not guess the length.
    let framed = frame(stream);
    let decode = |stream: &[u8], piece| within_limit(stream, || net::decode_frames::<Message>(stream.chunks(piece)));
    let whole = decode(stream, usize::MAX);
    assert_eq!(whole, decode(stream, 7));
    let messages: Vec<_> = whole.into_iter().chain(decode(&framed, usize::MAX)).flatten().collect();
    if messages.is_empty() {
        return false;
    }
    let (mode, from, to) = route(choice);
    let mut cluster = Cluster::found(mode);
    within_limit(input, || {
        messages.into_iter().for_each(|message| cluster.deliver(to, Effect::deliver(from, message)))
    });
    cluster.advance(Duration::from_millis(100));
    true
}

pub fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

/// Returns examples of the messages that a healthy cluster does not send, so that the seeds cover them too.
fn rare_messages() -> Vec<Message> {
    let (term, index) = (Term(1), Index(1));
    let position = Position { term, index };
    let (folder, offer) = (FolderId(9), Some(Offer { level: Level(9), round: Round(1) }));
    vec![
        Message::Refused(Refusal { term, matched: index, last: position, attempt: 1 }),
        Message::StaleTerm(term),
        Message::TimeoutNow(term),
        Message::Ping(term),
        Message::Pong(Pong { term, leads: false, follows: true }),
        Message::Missing(RequestIds { term, session: Session(1), request_ids: vec![RequestId(1)] }),
        Message::Renewed(Renewed { session: Session(1), request_id: RequestId(1), seconds: vec![Some(5), None] }),
        Message::PingRequest(term),
        Message::PartialCount(Box::new(PartialCount {
            holders: MEMBERS.into_iter().collect(),
            reads: vec![(MEMBERS[0], Read { term, session: Session(1), request_id: RequestId(1) })],
            ..PartialCount::new(term, index, index, Round(1))
        })),
        Message::NeedSnapshot(term),
        Message::Busy(RequestIds { term, session: Session(1), request_ids: vec![RequestId(1)] }),
        Message::Pull(Pull {
            term,
            matched: index,
            last: position,
            is_log_transfer: false,
            window: 1 << 20,
            continues: true,
        }),
        Message::PullReply(PullReply {
            term,
            previous: position,
            entries: vec![],
            commit: index,
            end: position,
            is_log_transfer: true,
            opening: Some((index, Nonce(1))),
        }),
        Message::Fetch(Fetch { commit: index, position, offset: 0, manifest: 7 }),
        Message::ValueRequest(vec![ValueId { key: "key".into(), mod_revision: 2, hash: 7 }]),
        Message::ValueReply(ValueReply { found: vec![(7, "value".into())], compacted: vec![8] }),
        Message::Chunk(Chunk { term, position, size: 4, data: "data".into(), ..Chunk::default() }),
        Message::SnapshotCorrupt(position),
        Message::Registration(Registration {
            term,
            folder,
            client_url: "url".into(),
            matched: index,
            offer,
            capacity: Default::default(),
        }),
        Message::HashRequest(vec![Index(256)]),
        Message::Relayed(Relayed {
            origin: MEMBERS[0],
            to: MEMBERS.into(),
            hops: 2,
            message: Enclosed::new(Message::StaleTerm(term)),
            unknown: Default::default(),
        }),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let encode = |message: &Message| rmp_serde::to_vec(message).expect("writing to memory");
    let mut seeds = Vec::new();
    for choice in 0..24 {
        let (mode, from, to) = route(choice);
        let mut cluster = Cluster::found(mode);
        cluster.serve();
        let on_route = cluster.sent.into_iter().filter(|sent| (sent.0, sent.1) == (from, to)).map(|sent| sent.2);
        let bodies: Vec<_> = on_route.chain(rare_messages()).map(|message| encode(&message)).collect();
        seeds.push([choice].into_iter().chain(bodies.iter().flat_map(|body| frame(body))).collect());
        seeds.extend(bodies.iter().map(|body| [&[choice], &body[..]].concat()));
    }
    seeds
}
