//! Builds the responses that can be large. Each is a [`LazyResponse`]: it points to the store's records, and is encoded
//! piece by piece as the client reads.

use bytes::Bytes;
use kv::{Applied, Query, Revision, Selection, Store};

use crate::encoding::{Field, LazyResponse, PIECE_BYTES};
use crate::proto::{DeleteRangeResponse, Event, EventType, KeyValue, PutResponse, RangeResponse, ResponseHeader};

type Header = Option<ResponseHeader>;

/// A key or value that is longer than this is sent straight from the store's buffer. A shorter one is copied into the
/// encoder's output.
const INLINE_BYTES: usize = PIECE_BYTES / 2;

/// Sets the header's revision to that of `store`. A long read on another thread needs this, because its header is made
/// before that thread takes its copy of the store.
pub(super) fn header_at(header: Header, store: &Store) -> Header {
    header.map(|header| ResponseHeader { revision: store.revision(), ..header })
}

/// Builds one `KeyValue` message.
pub(super) fn key_value(stored: kv::KeyValue) -> LazyResponse {
    let mut message = KeyValue::from(stored);
    let take_if_large = |bytes: &mut Bytes| (bytes.len() > INLINE_BYTES).then(|| std::mem::take(bytes));
    let fields =
        [(Field(1, "key"), take_if_large(&mut message.key)), (Field(5, "value"), take_if_large(&mut message.value))];
    let fields = fields.into_iter().filter_map(|(field, bytes)| Some((field, bytes?)));
    fields.fold(message.into(), |response: LazyResponse, (field, bytes)| response.with_bytes(field, bytes))
}

/// Pairs the list with the total length of its keys, which `with_list` counts as memory that the response holds.
fn with_key_bytes(key_values: Vec<kv::KeyValue>) -> (Vec<kv::KeyValue>, usize) {
    let keys = key_values.iter().map(|stored| stored.key.len()).sum();
    (key_values, keys)
}

/// Builds a Range response with an empty list of keys, to which the caller adds the keys.
fn range_head(header: Header, count: u64, more: bool) -> LazyResponse {
    RangeResponse { header, kvs: Vec::new(), more, count: count as i64 }.into()
}

const KVS: Field = Field(2, "kvs");

/// Builds a Range response from records that are shared with the store. `current` is the revision of the store that
/// answered `query`.
pub(super) fn selection(header: Header, selection: Selection, query: &Query, current: Revision) -> LazyResponse {
    let (Selection { records, count, more }, keys_only) = (selection, query.keys_only);
    let response = range_head(header, count, more).read_at(query.revision.unwrap_or(current));
    response.with_list(KVS, (records, 0), move |record| {
        let whole = record.to_key_value();
        key_value(if keys_only { kv::KeyValue { value: Bytes::new(), ..whole } } else { whole })
    })
}

/// Builds a Range response from key-values that were already copied out of the store.
pub(super) fn found(header: Header, found: kv::Found, revision: Revision) -> LazyResponse {
    let response = range_head(header, found.count, found.more).read_at(revision);
    response.with_list(KVS, with_key_bytes(found.key_values), |stored| key_value(stored.clone()))
}

/// Builds a Put response. `revision` is the revision of the put, so the previous value is from the revision before.
pub(super) fn put(header: Header, mut applied: Applied, revision: Revision) -> LazyResponse {
    let response = LazyResponse::from(PutResponse { header, prev_kv: None }).read_at(revision - 1);
    let Some(previous) = applied.previous.pop() else { return response };
    response.with_message(Field(2, "prev_kv"), key_value(previous))
}

/// Builds a DeleteRange response. `revision` is the revision of the delete, so the previous values are from the
/// revision before.
pub(super) fn delete(header: Header, applied: Applied, revision: Revision) -> LazyResponse {
    let response =
        LazyResponse::from(DeleteRangeResponse { header, deleted: applied.changed as i64, prev_kvs: Vec::new() });
    response
        .read_at(revision - 1)
        .with_list(Field(3, "prev_kvs"), with_key_bytes(applied.previous), |stored| key_value(stored.clone()))
}

/// Builds one event of a watch response.
pub(super) fn event(kv::Event { change, previous }: &kv::Event) -> LazyResponse {
    let kind = if change.exists() { EventType::Put } else { EventType::Delete };
    let head = LazyResponse::from(Event { r#type: kind.into(), ..Event::default() });
    let response = head.with_message(Field(2, "kv"), key_value(change.to_key_value()));
    let Some(previous) = previous else { return response };
    response.with_message(Field(3, "prev_kv"), key_value(previous.to_key_value()))
}
