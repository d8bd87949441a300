//! Builds the responses that can be large. Each is a [`LazyResponse`]: it points to the store's records, and is encoded
//! piece by piece as the client reads.

use std::sync::Arc;

use bytes::Bytes;
use kv::{Applied, Record, Revision, Selection, Store};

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

/// Builds one `KeyValue` message with `value`, which is the record's value if that is short, and is otherwise empty.
fn without_long_value(record: &Record, value: Bytes) -> LazyResponse {
    let mut message = KeyValue { value, ..record.without_value().into() };
    match Some(&mut message.key).filter(|key| key.len() > INLINE_BYTES).map(std::mem::take) {
        Some(key) => LazyResponse::from(message).with_bytes(Field(1, "key"), key),
        None => message.into(),
    }
}

/// Builds one `KeyValue` message. A value that is not in memory is read when the encoder reaches it.
pub(super) fn key_value(record: &Arc<Record>) -> LazyResponse {
    const VALUE: Field = Field(5, "value");
    match record.value_in_memory() {
        Some(value) if value.len() <= INLINE_BYTES => without_long_value(record, value),
        Some(value) => without_long_value(record, Bytes::new()).with_bytes(VALUE, value),
        None => without_long_value(record, Bytes::new()).with_value(VALUE, record.clone()),
    }
}

/// Adds a repeated field with the keys and values of `records`.
fn with_records(response: LazyResponse, field: Field, records: Vec<Arc<Record>>) -> LazyResponse {
    response.with_list(field, (records, 0), key_value, |records| kv::prefetch(records))
}

/// Builds a Range response from records that are shared with the store. `revision` is the one that they were read at.
pub(super) fn selection(header: Header, selection: Selection, revision: Revision) -> LazyResponse {
    const KVS: Field = Field(2, "kvs");
    let Selection { records, count, more, keys_only } = selection;
    let response =
        LazyResponse::from(RangeResponse { header, kvs: Vec::new(), more, count: count as i64 }).read_at(revision);
    match keys_only {
        true => response.with_list(KVS, (records, 0), |record| without_long_value(record, Bytes::new()), <[_]>::len),
        false => with_records(response, KVS, records),
    }
}

/// Builds a Put response. `revision` is the revision of the put, so the previous value is from the revision before.
pub(super) fn put(header: Header, mut applied: Applied, revision: Revision) -> LazyResponse {
    let response = LazyResponse::from(PutResponse { header, prev_kv: None }).read_at(revision - 1);
    let Some(previous) = applied.previous.pop() else { return response };
    response.with_message(Field(2, "prev_kv"), key_value(&previous))
}

/// Builds a DeleteRange response. `revision` is the revision of the delete, so the previous values are from the
/// revision before.
pub(super) fn delete(header: Header, applied: Applied, revision: Revision) -> LazyResponse {
    let response =
        LazyResponse::from(DeleteRangeResponse { header, deleted: applied.changed as i64, prev_kvs: Vec::new() });
    with_records(response.read_at(revision - 1), Field(3, "prev_kvs"), applied.previous)
}

/// Builds one event of a watch response.
pub(super) fn event(kv::Event { change, previous }: &kv::Event) -> LazyResponse {
    let kind = if change.exists() { EventType::Put } else { EventType::Delete };
    let head = LazyResponse::from(Event { r#type: kind.into(), ..Event::default() });
    let response = head.with_message(Field(2, "kv"), key_value(change));
    let Some(previous) = previous else { return response };
    response.with_message(Field(3, "prev_kv"), key_value(previous))
}
