//! Turns outlines into bytes.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use prost::encoding::{WireType, encode_key, encode_varint};

use super::outline::{Content, Elements};
use super::{Element, Field, Format, Outline, PIECE_BYTES};

/// A multiple of three, so that base64 pads only the last slice of a value.
const BASE64_SLICE: usize = PIECE_BYTES / 4 * 3;

enum Step {
    Text(&'static str),
    Field(Field, Content),
    /// The rest of a repeated field.
    Elements(Field, Elements),
    Base64(Bytes),
    /// Passed on without a copy.
    Ready(Bytes),
}

pub(crate) struct Encoder {
    format: Format,
    /// What is left to do, the next step last.
    steps: Vec<Step>,
    output: Vec<u8>,
    /// In JSON: a bracket was just opened, so no comma is due.
    opened: bool,
}

impl Encoder {
    pub fn new(format: Format) -> Self {
        Self { format, steps: Vec::new(), output: Vec::new(), opened: false }
    }

    /// Some elements of a repeated field, for [`Element::Encoded`].
    pub fn elements(format: Format, field: Field, elements: impl Iterator<Item = Outline>) -> Vec<u8> {
        let mut encoder = Self { opened: true, ..Self::new(format) };
        for element in elements {
            encoder.element(field, element);
            encoder.fill(usize::MAX);
        }
        encoder.output
    }

    /// Begins a message, between `prefix` and `suffix`. The one before it must be finished.
    pub fn begin(&mut self, prefix: &[u8], message: Outline, suffix: &'static str) {
        self.output.reserve(prefix.len() + message.length.min(PIECE_BYTES));
        self.output.extend_from_slice(prefix);
        if !suffix.is_empty() {
            self.steps.push(Step::Text(suffix));
        }
        self.message(message);
    }

    /// Encodes all of a short message, and returns how many bytes wait to be taken.
    pub fn finish_short(&mut self) -> usize {
        self.fill(usize::MAX);
        self.output.len()
    }

    pub fn is_finished(&self) -> bool {
        self.steps.is_empty() && self.output.is_empty()
    }

    /// The next bytes, and whether they are shared with the outline and not a copy.
    pub fn piece(&mut self) -> (Bytes, bool) {
        self.fill(PIECE_BYTES);
        if self.output.is_empty()
            && let Some(Step::Ready(bytes)) = self.steps.last_mut()
        {
            let piece = bytes.split_to(bytes.len().min(2 * PIECE_BYTES));
            self.steps.pop_if(|step| matches!(step, Step::Ready(rest) if rest.is_empty()));
            return (piece, true);
        }
        (std::mem::take(&mut self.output).into(), false)
    }

    /// Takes steps until the output has `wanted` bytes, or would pass that by a copy.
    fn fill(&mut self, wanted: usize) {
        while self.output.len() < wanted
            && let Some(step) = self.steps.pop()
        {
            match step {
                Step::Text(text) => {
                    self.output.extend_from_slice(text.as_bytes());
                    self.opened = false;
                }
                Step::Field(field, content) => self.field(field, content),
                Step::Elements(field, mut elements) => {
                    let Some(element) = elements(self.format) else { continue };
                    self.steps.push(Step::Elements(field, elements));
                    match element {
                        Element::Outline(element) => self.element(field, element),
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
                Step::Ready(bytes) if bytes.len() > wanted / 2 => return self.steps.push(Step::Ready(bytes)),
                Step::Ready(bytes) => self.output.extend_from_slice(&bytes),
            }
        }
    }

    /// Protobuf lets fields come in any order, so the long ones simply follow the head.
    fn message(&mut self, Outline { head, fields, .. }: Outline) {
        head.write(self.format, &mut self.output);
        self.opened = false;
        if self.format == Format::Json && !fields.is_empty() {
            self.output.pop();
            self.opened = self.output.ends_with(b"{");
            self.steps.push(Step::Text("}"));
        }
        self.steps.extend(fields.into_iter().rev().map(|(field, content)| Step::Field(field, content)));
    }

    fn field(&mut self, field: Field, content: Content) {
        if self.format == Format::Json {
            self.separate();
            self.output.extend(["\"", field.1, "\":"].into_iter().flat_map(str::bytes));
        }
        match (content, self.format) {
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

    fn element(&mut self, field: Field, element: Outline) {
        self.separate();
        self.tag(field, element.length);
        self.message(element);
    }

    fn tag(&mut self, field: Field, length: usize) {
        if self.format == Format::Protobuf {
            encode_key(field.0, WireType::LengthDelimited, &mut self.output);
            encode_varint(length as u64, &mut self.output);
        }
    }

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

    fn apart(held: &KeyValue) -> Outline {
        let outline = Outline::from(KeyValue { value: Bytes::new(), ..held.clone() });
        if held.value.is_empty() { outline } else { outline.with_bytes(Field(5, "value"), held.value.clone()) }
    }

    /// A message, and its outline. Some of its lists are encoded ahead, two elements at a time.
    fn sample(random: &mut StdRng) -> (TxnResponse, Outline) {
        let (mut whole, mut outlines) = (TxnResponse { succeeded: random.random(), ..Default::default() }, Vec::new());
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
                Outline::from(head).with_list(KVS, (kvs, 0), apart)
            } else {
                let length = kvs.iter().map(|held| KVS.length(held.encoded_len())).sum();
                let mut pairs = (0..).step_by(2);
                Outline::from(head).with_elements(KVS, length, 0, move |format| {
                    let pair = kvs.get(pairs.next()?..).filter(|rest| !rest.is_empty())?.iter().take(2);
                    Some(Element::Encoded(Encoder::elements(format, KVS, pair.map(apart)).into()))
                })
            };
            outlines.push(Outline::from(ResponseOp::default()).with_message(Field(1, "response_range"), range));
        }
        let head = Outline::from(TxnResponse { succeeded: whole.succeeded, ..Default::default() });
        (whole, head.with_messages(Field(3, "responses"), outlines))
    }

    #[test]
    fn the_pieces_are_small_and_add_up_to_what_the_generated_code_would_write() {
        for (seed, format) in (0..300).flat_map(|seed| [(seed, Format::Protobuf), (seed, Format::Json)]) {
            let (whole, outline) = sample(&mut StdRng::seed_from_u64(seed));
            let (length, mut encoder, mut bytes) = (outline.length, Encoder::new(format), Vec::new());
            encoder.begin(b"", outline, "");
            while !encoder.is_finished() {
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
