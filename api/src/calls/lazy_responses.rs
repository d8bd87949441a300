//! The answers that can be large, as outlines.

use bytes::Bytes;
use kv::{Applied, Query, Record, Revision, Selection, Store};

use crate::encoding::{Field, Outline, PIECE_BYTES};
use crate::proto::{DeleteRangeResponse, Event, EventType, KeyValue, PutResponse, RangeResponse, ResponseHeader};

type Header = Option<ResponseHeader>;

/// A key or value above this is sent from where it lies, and is not copied into a piece.
const INLINE_BYTES: usize = PIECE_BYTES / 2;

/// For an answer that is built on another thread, where the revision is known only then.
pub(super) fn header_at(header: Header, store: &Store) -> Header {
    header.map(|header| ResponseHeader { revision: store.revision(), ..header })
}

pub(super) fn key_value(stored: kv::KeyValue) -> Outline {
    let mut message = KeyValue::from(stored);
    let take_if_large = |bytes: &mut Bytes| (bytes.len() > INLINE_BYTES).then(|| std::mem::take(bytes));
    let fields =
        [(Field(1, "key"), take_if_large(&mut message.key)), (Field(5, "value"), take_if_large(&mut message.value))];
    let fields = fields.into_iter().filter_map(|(field, bytes)| Some((field, bytes?)));
    fields.fold(message.into(), |response: Outline, (field, bytes)| response.with_bytes(field, bytes))
}

fn with_key_bytes(key_values: Vec<kv::KeyValue>) -> (Vec<kv::KeyValue>, usize) {
    let keys = key_values.iter().map(|stored| stored.key.len()).sum();
    (key_values, keys)
}

fn range_head(header: Header, count: u64, more: bool) -> Outline {
    RangeResponse { header, kvs: Vec::new(), more, count: count as i64 }.into()
}

const KVS: Field = Field(2, "kvs");

/// `current` is the revision of the store that answered `query`.
pub(super) fn selection(header: Header, selection: Selection, query: &Query, current: Revision) -> Outline {
    let (Selection { records, count, more }, keys_only) = (selection, query.keys_only);
    let response = range_head(header, count, more).read_at(query.revision.unwrap_or(current));
    response.with_list(KVS, (records, 0), move |record| {
        let whole = record.to_key_value();
        key_value(if keys_only { kv::KeyValue { value: Bytes::new(), ..whole } } else { whole })
    })
}

pub(super) fn found(header: Header, found: kv::Found, revision: Revision) -> Outline {
    let response = range_head(header, found.count, found.more).read_at(revision);
    response.with_list(KVS, with_key_bytes(found.key_values), |stored| key_value(stored.clone()))
}

/// `revision` is the write's own, as in the next.
pub(super) fn put(header: Header, mut applied: Applied, revision: Revision) -> Outline {
    let response = Outline::from(PutResponse { header, prev_kv: None }).read_at(revision - 1);
    applied
        .previous
        .pop()
        .into_iter()
        .fold(response, |response, stored| response.with_message(Field(2, "prev_kv"), key_value(stored)))
}

pub(super) fn delete(header: Header, applied: Applied, revision: Revision) -> Outline {
    let response = Outline::from(DeleteRangeResponse { header, deleted: applied.changed as i64, prev_kvs: Vec::new() });
    response
        .read_at(revision - 1)
        .with_list(Field(3, "prev_kvs"), with_key_bytes(applied.previous), |stored| key_value(stored.clone()))
}

pub(super) fn event(kv::Event { change, previous }: &kv::Event) -> Outline {
    let kind = if change.exists() { EventType::Put } else { EventType::Delete };
    let (head, inner) = (Outline::from(Event { r#type: kind.into(), ..Event::default() }), |record: &Record| {
        key_value(record.to_key_value())
    });
    let response = head.with_message(Field(2, "kv"), inner(change));
    previous.iter().fold(response, |response, previous| response.with_message(Field(3, "prev_kv"), inner(previous)))
}
