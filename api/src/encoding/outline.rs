//! A message whose long fields are encoded later.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use kv::Revision;
use serde::Serialize;

use super::{Format, PIECE_BYTES};
use crate::budget::{Budget, Charge};

/// A list this long is freed on another thread.
const LONG_LIST: usize = 16_384;

/// A field's number in protobuf, and its name in JSON.
#[derive(Clone, Copy)]
pub(crate) struct Field(pub u32, pub &'static str);

impl Field {
    /// What the field takes in protobuf, with content of this length.
    pub fn length(self, content: usize) -> usize {
        prost::encoding::key_len(self.0) + prost::length_delimiter_len(content) + content
    }
}

/// The part of an outline that is encoded at once.
pub(super) trait Head: Send {
    fn write(&self, format: Format, output: &mut Vec<u8>);
}

struct Generated<M>(M);

impl<M: prost::Message + Serialize> Head for Generated<M> {
    fn write(&self, format: Format, output: &mut Vec<u8>) {
        match format {
            Format::Protobuf => self.0.encode(output).expect("a vector grows"),
            Format::Json => {
                serde_json::to_writer(output, &self.0).expect("answers have only string keys and known enum values");
            }
        }
    }
}

impl Head for Bytes {
    fn write(&self, format: Format, output: &mut Vec<u8>) {
        match format {
            Format::Protobuf => output.extend_from_slice(self),
            Format::Json => output.extend_from_slice(format!("\"{}\"", BASE64_STANDARD.encode(self)).as_bytes()),
        }
    }
}

pub(crate) enum Element {
    Outline(Outline),
    /// One or more elements that are encoded already, as [`super::Encoder::elements`] does it.
    Encoded(Bytes),
}

/// Gives the next element of a repeated field.
pub(super) type Elements = Box<dyn FnMut(Format) -> Option<Element> + Send>;

pub(super) enum Content {
    Bytes(Bytes),
    Message(Outline),
    List(Elements),
}

pub(crate) struct Outline {
    pub(super) head: Box<dyn Head>,
    /// The head must leave these empty.
    pub(super) fields: Vec<(Field, Content)>,
    /// In protobuf.
    pub length: usize,
    /// The memory that it keeps alive, apart from the store's own records.
    pub held: usize,
    /// The earliest revision that those records were read at.
    pub revision: Revision,
    /// Present once the budget counts what is held.
    pub charge: Option<Charge>,
}

impl<M: prost::Message + Serialize + 'static> From<M> for Outline {
    fn from(message: M) -> Self {
        Self::new(message.encoded_len(), Box::new(Generated(message)))
    }
}

impl Outline {
    fn new(length: usize, head: Box<dyn Head>) -> Self {
        Self { head, fields: Vec::new(), length, held: 0, revision: Revision::MAX, charge: None }
    }

    /// An element of a repeated field of bytes.
    pub fn of_bytes(bytes: Bytes) -> Self {
        Self::new(bytes.len(), Box::new(bytes))
    }

    pub fn is_long(&self) -> bool {
        self.length > PIECE_BYTES
    }

    pub fn read_at(self, revision: Revision) -> Self {
        Self { revision: revision.min(self.revision), ..self }
    }

    /// Counts what it holds, and its first piece. It will then not wait for room.
    pub fn charged_to(self, budget: &Arc<Budget>) -> Self {
        Self { charge: Some(budget.charge(self.held + self.length.min(PIECE_BYTES))), ..self }
    }

    fn with(mut self, field: Field, length: usize, held: usize, content: Content) -> Self {
        (self.length, self.held) = (self.length + length, self.held + held);
        self.fields.push((field, content));
        self
    }

    pub fn with_bytes(self, field: Field, bytes: Bytes) -> Self {
        self.with(field, field.length(bytes.len()), 0, Content::Bytes(bytes))
    }

    pub fn with_message(self, field: Field, message: Self) -> Self {
        self.read_at(message.revision).with(
            field,
            field.length(message.length),
            message.held,
            Content::Message(message),
        )
    }

    pub fn with_messages(self, field: Field, messages: Vec<Self>) -> Self {
        let length = messages.iter().map(|message| field.length(message.length)).sum();
        let held = messages.iter().map(|message| size_of::<Self>() + message.held).sum();
        let revision = messages.iter().fold(Revision::MAX, |earliest, message| earliest.min(message.revision));
        let mut messages = messages.into_iter();
        self.read_at(revision).with_elements(field, length, held, move |_| messages.next().map(Element::Outline))
    }

    /// It takes time in step with the list, as it has to learn the length. `heap` is what the items own beside
    /// their own size.
    pub fn with_list<T: Send + 'static>(
        self,
        field: Field,
        (items, heap): (Vec<T>, usize),
        outline: impl Fn(&T) -> Self + Send + 'static,
    ) -> Self {
        if let [only] = &items[..] {
            return self.with_messages(field, vec![outline(only)]);
        }
        let length = items.iter().map(|item| field.length(outline(item).length)).sum();
        let (held, items, mut indexes) = (items.capacity() * size_of::<T>() + heap, Owned(items), 0..);
        self.with_elements(field, length, held, move |_| Some(Element::Outline(outline(items.get(indexes.next()?)?))))
    }

    /// `length` is that of all the elements in protobuf, with their tags.
    pub fn with_elements(
        self,
        field: Field,
        length: usize,
        held: usize,
        next: impl FnMut(Format) -> Option<Element> + Send + 'static,
    ) -> Self {
        // Like every zero value, an empty list is left out.
        if length == 0 { self } else { self.with(field, length, held, Content::List(Box::new(next))) }
    }
}

/// A list that does not hold up the thread that drops it.
pub(crate) struct Owned<T: Send + 'static>(pub Vec<T>);

impl<T: Send> std::ops::Deref for Owned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: Send> Drop for Owned<T> {
    fn drop(&mut self) {
        if self.0.len() >= LONG_LIST
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let items = std::mem::take(&mut self.0);
            runtime.spawn_blocking(move || drop(items));
        }
    }
}
