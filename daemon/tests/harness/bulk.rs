//! Many keys under one prefix, and the requests that read, watch or delete them all.

use api::proto::request_op::Request;
use api::proto::{DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest};
use bytes::Bytes;

use super::Client;

/// The line that [`load`] needs in the `[limits]` table of the config file.
pub const LARGE_TXNS: &str = "max_txn_operations = 65536";

const FIRST: Bytes = Bytes::from_static(b"b/");
const END: Bytes = Bytes::from_static(b"b0");
const TXN_BYTES: usize = 512 * 1024;
/// An upper bound on the bytes that a put adds to a txn, not counting its value.
const PUT_BYTES: usize = 32;

pub fn key(number: usize) -> Bytes {
    format!("b/{number:07}").into()
}

/// The value of key `number`. Neighbouring keys have different values.
pub fn value(number: usize, bytes: usize) -> Bytes {
    vec![number as u8; bytes].into()
}

/// Writes the keys numbered `0..keys`, in a few large txns.
pub async fn load(client: &mut Client, keys: usize, value_bytes: usize) {
    let put = |number| {
        let put = PutRequest { key: key(number), value: value(number, value_bytes), ..Default::default() };
        RequestOp { request: Some(Request::RequestPut(put)) }
    };
    let per_txn = TXN_BYTES / (value_bytes + PUT_BYTES);
    for first in (0..keys).step_by(per_txn) {
        let success = (first..keys.min(first + per_txn)).map(put).collect();
        client.0.txn(TxnRequest { success, ..Default::default() }).await.unwrap();
    }
}

pub fn range() -> RangeRequest {
    RangeRequest { key: FIRST, range_end: END, ..Default::default() }
}

pub fn delete() -> DeleteRangeRequest {
    DeleteRangeRequest { key: FIRST, range_end: END, ..Default::default() }
}
