//! Inspects a request without decoding it: counts the items that decoding would allocate, and finds where a JSON
//! message ends.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

/// The deepest nesting that is inspected. prost refuses to decode a message that is nested more deeply.
const MAX_DEPTH: usize = 100;

/// Tells which protobuf message is being inspected, so that the counting can find the lists in its nested messages.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    /// A message with no repeated fields below its top level.
    Flat,
    Txn,
    /// A `RequestOp`, which may contain a nested txn.
    Operation,
    Watch,
    WatchCreation,
}

/// Returns an upper bound on the number of list elements that decoding `bytes` would allocate. Counting stops at the
/// first malformed field, where decoding would fail too.
pub(super) fn in_protobuf(bytes: &[u8], shape: Shape) -> usize {
    count(bytes, shape, MAX_DEPTH)
}

fn count(mut bytes: &[u8], shape: Shape, levels: usize) -> usize {
    let mut items = 0;
    while levels > 0
        && !bytes.is_empty()
        && let Ok((number, kind)) = decode_key(&mut bytes)
    {
        items += usize::from(!matches!(shape, Shape::Operation));
        if kind != WireType::LengthDelimited {
            let Ok(()) = skip_field(kind, number, &mut bytes, DecodeContext::default()) else { break };
            continue;
        }
        let length = decode_varint(&mut bytes).ok().and_then(|length| usize::try_from(length).ok());
        let Some((content, rest)) = length.and_then(|length| bytes.split_at_checked(length)) else { break };
        bytes = rest;
        // The field numbers are from `rpc.proto`: a txn's `success` and `failure`, an operation's `request_txn`, and a
        // watch request's `create_request`.
        items += match (shape, number) {
            (Shape::Txn, 2 | 3) => count(content, Shape::Operation, levels - 1),
            (Shape::Operation, 4) => count(content, Shape::Txn, levels - 1),
            (Shape::Watch, 1) => count(content, Shape::WatchCreation, levels - 1),
            // `filters` is a packed list, in which each element takes at least one byte.
            (Shape::WatchCreation, 5) => content.len(),
            _ => 0,
        };
    }
    items
}

/// Estimates the number of values in a JSON text by counting its opening brackets and commas. Keys and values do not
/// inflate the count, because base64 has none of these characters.
pub(super) fn in_json(text: &[u8]) -> usize {
    text.iter().filter(|byte| matches!(byte, b'{' | b'[' | b',')).count()
}

/// Finds the end of a JSON object that arrives in parts, without scanning any byte twice.
#[derive(Default)]
pub(super) struct JsonScanner {
    /// How many bytes of the text have been scanned.
    seen: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl JsonScanner {
    /// Returns the length of the first JSON object in `text`, or `None` if it is not complete yet. Until an end is
    /// found, each call must pass the same text, possibly with more appended. If the text does not start with an
    /// object, this returns its whole length at once, so that the parser rejects it.
    pub fn end_of_first(&mut self, text: &[u8]) -> Option<usize> {
        for &byte in &text[self.seen..] {
            self.seen += 1;
            match byte {
                _ if std::mem::take(&mut self.escaped) => {}
                b'\\' if self.in_string => self.escaped = true,
                b'"' if self.depth > 0 => self.in_string = !self.in_string,
                _ if self.in_string || byte.is_ascii_whitespace() => {}
                b'{' => self.depth += 1,
                b'}' if self.depth > 1 => self.depth -= 1,
                b'}' => return Some(std::mem::take(self).seen),
                _ if self.depth == 0 => return Some(text.len()).inspect(|_| *self = Self::default()),
                _ => {}
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::proto::request_op::Request;
    use crate::proto::watch_request::RequestUnion;
    use crate::proto::{Compare, PutRequest, RequestOp, TxnRequest, WatchCreateRequest, WatchRequest};

    #[test]
    fn the_lists_of_a_txn_are_counted_at_every_level_and_its_values_are_not() {
        let inner = TxnRequest { compare: vec![Compare::default(); 500], ..Default::default() };
        let put = PutRequest { value: inner.encode_to_vec().into(), ..Default::default() };
        let [nested, put] =
            [Request::RequestTxn(inner), Request::RequestPut(put)].map(|it| RequestOp { request: Some(it) });
        let bytes =
            TxnRequest { compare: vec![], success: vec![nested.clone(), put], failure: vec![nested] }.encode_to_vec();
        assert_eq!(in_protobuf(&bytes, Shape::Txn), 1003);
        assert!((0..bytes.len()).all(|cut| in_protobuf(&bytes[..cut], Shape::Txn) <= 1003));

        let creation = WatchCreateRequest { filters: vec![1; 700], ..Default::default() };
        let watch = WatchRequest { request_union: Some(RequestUnion::CreateRequest(creation)) };
        assert_eq!(in_protobuf(&watch.encode_to_vec(), Shape::Watch), 702);
    }

    #[test]
    fn the_end_of_an_object_is_found_however_it_arrives() {
        let first = br#" {"a": {"b": "}\"{\\"}, "c": [{}]}"#;
        let (text, mut scanner) = ([&first[..], b"{}"].concat(), JsonScanner::default());
        assert!((0..first.len()).all(|cut| scanner.end_of_first(&text[..cut]).is_none()));
        assert_eq!(scanner.end_of_first(&text), Some(first.len()));
        assert_eq!(scanner.end_of_first(b"\n{}"), Some(3));
        assert_eq!(scanner.end_of_first(b" nonsense"), Some(9));
    }
}
