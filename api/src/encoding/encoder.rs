//! Turns lazy responses into protobuf or JSON bytes, in pieces of about 32 KiB.
//!
//! Values are read as the encoder reaches them. If a read fails, or would have to wait for the disk, the encoder stops
//! before that value, and a later call goes on from there.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use kv::{Record, ValueError, Wait};
use prost::encoding::{WireType, encode_key, encode_varint};

use super::lazy_response::{Content, Elements};
use super::{Element, Field, Format, LazyResponse, PIECE_BYTES};

/// How many bytes of a value are converted to base64 in one step. It is a multiple of three, so that only the last
/// slice of a value gets padding.
const BASE64_SLICE: usize = PIECE_BYTES / 4 * 3;

/// One item of encoding work that remains to be done.
enum Step {
    /// Literal text, such as a closing bracket.
    Text(&'static str),
    Field(Field, Content),
    /// A field whose content is a value that has not been read yet.
    Value(Field, Arc<Record>),
    /// The remaining elements of a repeated field.
    Elements(Field, Elements),
    /// The remaining bytes of a value that JSON needs in base64.
    Base64(Bytes),
    /// Bytes that need no encoding. If they are long, they are sent without being copied.
    Ready(Bytes),
}

/// Encodes one message at a time, and can pause after each piece of about [`PIECE_BYTES`].
pub(crate) struct Encoder {
    format: Format,
    /// The remaining work, as a stack: the next step is the last element.
    steps: Vec<Step>,
    /// Encoded bytes that have not been taken yet.
    output: Vec<u8>,
    /// For JSON: whether a bracket was just opened, so that the next item needs no comma before it.
    opened: bool,
    /// Whether values that are read from disk go into the cache. Those of a long message would only displace others.
    is_caching: bool,
}

impl Encoder {
    pub fn new(format: Format) -> Self {
        Self { format, steps: Vec::new(), output: Vec::new(), opened: false, is_caching: true }
    }

    /// Encodes consecutive elements of a repeated field ahead of time, for use as an [`Element::Encoded`].
    pub fn elements(
        format: Format,
        field: Field,
        elements: impl Iterator<Item = LazyResponse>,
        wait: Wait,
    ) -> Result<Vec<u8>, ValueError> {
        let mut encoder = Self { opened: true, ..Self::new(format) };
        for element in elements {
            encoder.element(field, element);
            encoder.fill(usize::MAX, wait)?;
        }
        Ok(encoder.output)
    }

    /// Starts encoding `message`, with `prefix` before it and `suffix` after it. The previous message must have been
    /// completely encoded.
    pub fn begin(&mut self, prefix: &[u8], message: LazyResponse, suffix: &'static str) {
        self.output.reserve(prefix.len() + message.length.min(PIECE_BYTES));
        self.output.extend_from_slice(prefix);
        self.is_caching = !message.is_long();
        if !suffix.is_empty() {
            self.steps.push(Step::Text(suffix));
        }
        self.message(message);
    }

    /// Returns how many encoded bytes are waiting to be taken.
    pub fn waiting(&self) -> usize {
        self.output.len()
    }

    /// Drops the current message, and all but the first `kept` of the encoded bytes.
    pub fn abandon(&mut self, kept: usize) {
        self.steps.clear();
        self.output.truncate(kept);
    }

    pub fn is_finished(&self) -> bool {
        self.steps.is_empty() && self.output.is_empty()
    }

    /// Returns the piece that [`Self::fill`] has prepared. The flag is true if those bytes share their memory with the
    /// message, and false if they were newly allocated.
    pub fn piece(&mut self) -> (Bytes, bool) {
        if self.output.is_empty()
            && let Some(Step::Ready(bytes)) = self.steps.last_mut()
        {
            let piece = bytes.split_to(bytes.len().min(2 * PIECE_BYTES));
            self.steps.pop_if(|step| matches!(step, Step::Ready(rest) if rest.is_empty()));
            return (piece, true);
        }
        (std::mem::take(&mut self.output).into(), false)
    }

    /// Encodes until the output has at least `wanted` bytes. Stops earlier at a [`Step::Ready`] that is longer than
    /// half of `wanted`, so that [`Self::piece`] can return those bytes without copying them.
    pub fn fill(&mut self, wanted: usize, wait: Wait) -> Result<(), ValueError> {
        while self.output.len() < wanted
            && let Some(step) = self.steps.pop()
        {
            match step {
                Step::Text(text) => {
                    self.output.extend_from_slice(text.as_bytes());
                    self.opened = false;
                }
                Step::Field(field, content) => self.field(field, content),
                Step::Value(field, record) => {
                    let value = if self.is_caching { record.value(wait) } else { record.value_once(wait) };
                    let value = value.inspect_err(|_| self.steps.push(Step::Value(field, record)))?;
                    self.field(field, Content::Bytes(value));
                }
                Step::Elements(field, mut elements) => {
                    let Some(element) = elements(self.format, wait).transpose() else { continue };
                    self.steps.push(Step::Elements(field, elements));
                    match element? {
                        Element::LazyResponse(element) => self.element(field, element),
                        Element::Encoded(bytes) => {
                            self.separate();
                            self.steps.push(Step::Ready(bytes));
                        }
                    }
                }
                Step::Base64(mut bytes) => {
                    let slice = bytes.split_to(bytes.len().min(BASE64_SLICE));
                    self.output.extend_from_slice(BASE64_STANDARD.encode(slice).as_bytes());
                    self.steps.extend((!bytes.is_empty()).then_some(Step::Base64(bytes)));
                }
                Step::Ready(bytes) if bytes.len() > wanted / 2 => {
                    self.steps.push(Step::Ready(bytes));
                    break;
                }
                Step::Ready(bytes) => self.output.extend_from_slice(&bytes),
            }
        }
        Ok(())
    }

    /// Writes a message's short fields, and queues its long fields to be encoded later. Protobuf allows fields in any
    /// order, so the long fields can simply come last.
    fn message(&mut self, LazyResponse { head, fields, .. }: LazyResponse) {
        head.write(self.format, &mut self.output);
        self.opened = false;
        if self.format == Format::Json && !fields.is_empty() {
            // Remove the closing brace after the short fields, so that the long fields go inside the same JSON object.
            self.output.pop();
            self.opened = self.output.ends_with(b"{");
            self.steps.push(Step::Text("}"));
        }
        self.steps.extend(fields.into_iter().rev().map(|(field, content)| Step::Field(field, content)));
    }

    fn field(&mut self, field: Field, content: Content) {
        if self.format == Format::Json && !matches!(content, Content::Value(_)) {
            self.separate();
            self.output.extend(["\"", field.1, "\":"].into_iter().flat_map(str::bytes));
        }
        match (content, self.format) {
            (Content::Value(record), _) => self.steps.push(Step::Value(field, record)),
            (Content::Message(message), _) => {
                self.tag(field, message.length);
                self.message(message);
            }
            (Content::Bytes(bytes), Format::Protobuf) => {
                self.tag(field, bytes.len());
                self.steps.push(Step::Ready(bytes));
            }
            (Content::Bytes(bytes), Format::Json) => {
                self.output.push(b'"');
                self.steps.extend([Step::Text("\""), Step::Base64(bytes)]);
            }
            (Content::List(elements), Format::Protobuf) => self.steps.push(Step::Elements(field, elements)),
            (Content::List(elements), Format::Json) => {
                self.output.push(b'[');
                self.opened = true;
                self.steps.extend([Step::Text("]"), Step::Elements(field, elements)]);
            }
        }
    }

    fn element(&mut self, field: Field, element: LazyResponse) {
        self.separate();
        self.tag(field, element.length);
        self.message(element);
    }

    /// In protobuf, writes a field's key and length. Does nothing in JSON.
    fn tag(&mut self, field: Field, length: usize) {
        if self.format == Format::Protobuf {
            encode_key(field.0, WireType::LengthDelimited, &mut self.output);
            encode_varint(length as u64, &mut self.output);
        }
    }

    /// In JSON, writes a comma unless the next item is the first in its object or array.
    fn separate(&mut self) {
        if !std::mem::take(&mut self.opened) && self.format == Format::Json {
            self.output.push(b',');
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::proto::response_op::Response;
    use crate::proto::{KeyValue, RangeResponse, ResponseOp, TxnResponse};

    const KVS: Field = Field(2, "kvs");

    /// Returns a lazy response for `held` in which the value is a lazy field.
    fn with_lazy_value(held: &KeyValue) -> LazyResponse {
        let lazy = LazyResponse::from(KeyValue { value: Bytes::new(), ..held.clone() });
        if held.value.is_empty() { lazy } else { lazy.with_bytes(Field(5, "value"), held.value.clone()) }
    }

    /// Returns a random message, and a lazy response with the same content. Some of its lists are encoded ahead of
    /// time, two elements at once.
    fn sample(random: &mut StdRng) -> (TxnResponse, LazyResponse) {
        let (mut whole, mut lazy_responses) =
            (TxnResponse { succeeded: random.random(), ..Default::default() }, Vec::new());
        for _ in 0..random.random_range(0..4) {
            let kvs: Vec<_> = (0..random.random_range(0..7))
                .map(|_| KeyValue {
                    key: vec![b'{'; random.random_range(0..3)].into(),
                    value: (0..random.random_range(0..2) << random.random_range(0..18)).map(|at| at as u8).collect(),
                    ..Default::default()
                })
                .collect();
            let head = RangeResponse { count: random.random_range(0..2), ..Default::default() };
            let range = Response::ResponseRange(RangeResponse { kvs: kvs.clone(), ..head.clone() });
            whole.responses.push(ResponseOp { response: Some(range) });
            let range = if random.random() {
                LazyResponse::from(head).with_list(KVS, (kvs, 0), with_lazy_value, <[_]>::len)
            } else {
                let length = kvs.iter().map(|held| KVS.length(held.encoded_len())).sum();
                let mut pairs = (0..).step_by(2);
                LazyResponse::from(head).with_elements(KVS, length, 0, move |format, wait| {
                    let Some(rest) = kvs.get(pairs.next().unwrap()..).filter(|rest| !rest.is_empty()) else {
                        return Ok(None);
                    };
                    let pair = rest.iter().take(2).map(with_lazy_value);
                    Ok(Some(Element::Encoded(Encoder::elements(format, KVS, pair, wait)?.into())))
                })
            };
            lazy_responses
                .push(LazyResponse::from(ResponseOp::default()).with_message(Field(1, "response_range"), range));
        }
        let head = LazyResponse::from(TxnResponse { succeeded: whole.succeeded, ..Default::default() });
        (whole, head.with_messages(Field(3, "responses"), lazy_responses))
    }

    #[test]
    fn the_pieces_are_small_and_add_up_to_what_the_generated_code_would_write() {
        for (seed, format) in (0..300).flat_map(|seed| [(seed, Format::Protobuf), (seed, Format::Json)]) {
            let (whole, lazy) = sample(&mut StdRng::seed_from_u64(seed));
            let (length, mut encoder, mut bytes) = (lazy.length, Encoder::new(format), Vec::new());
            encoder.begin(b"", lazy, "");
            while !encoder.is_finished() {
                encoder.fill(PIECE_BYTES, Wait::Never).unwrap();
                let (piece, _) = encoder.piece();
                assert!(piece.len() <= 2 * PIECE_BYTES + 64, "seed {seed}: a piece of {}", piece.len());
                bytes.extend(piece);
            }
            if format == Format::Protobuf {
                assert!(bytes.len() == length && TxnResponse::decode(&bytes[..]).unwrap() == whole, "seed {seed}");
            } else {
                let parsed: serde_json::Value = serde_json::from_slice(&bytes).unwrap();
                assert!(parsed == serde_json::to_value(whole).unwrap(), "seed {seed}");
            }
        }
    }
}
