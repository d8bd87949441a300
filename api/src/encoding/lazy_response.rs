//! The lazy response: a message whose long fields are encoded only when the client is ready to read them.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use kv::{Record, Revision, ValueError, Wait};
use serde::Serialize;

use super::{Format, PIECE_BYTES};
use crate::budget::{Budget, Charge};

/// A list with at least this many items is dropped on a background thread.
const LONG_LIST: usize = 16_384;

/// Identifies a field of a message by its protobuf number and its JSON name.
#[derive(Clone, Copy)]
pub(crate) struct Field(pub u32, pub &'static str);

impl Field {
    /// Returns the field's size in protobuf, including its key and length prefix, if its content has `content` bytes.
    pub fn length(self, content: usize) -> usize {
        prost::encoding::key_len(self.0) + prost::length_delimiter_len(content) + content
    }
}

/// The *head* of a lazy response: the message's short fields, which are encoded all at once before the long fields.
pub(super) trait Head: Send {
    fn write(&self, format: Format, output: &mut Vec<u8>);
}

/// A generated protobuf message that holds the short fields of a lazy response.
struct Generated<M>(M);

impl<M: prost::Message + Serialize> Head for Generated<M> {
    fn write(&self, format: Format, output: &mut Vec<u8>) {
        match format {
            Format::Protobuf => self.0.encode(output).expect("a vector grows"),
            Format::Json => {
                serde_json::to_writer(output, &self.0).expect("responses have only string keys and known enum values");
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

/// The next part of a repeated field.
pub(crate) enum Element {
    LazyResponse(LazyResponse),
    /// One or more elements that [`super::Encoder::elements`] has already encoded.
    Encoded(Bytes),
}

/// The next element of a repeated field, or `None` at its end.
pub(crate) type NextElement = Result<Option<Element>, ValueError>;

/// Produces the elements of a repeated field, one for each call. After an error the next call tries the same element again.
pub(super) type Elements = Box<dyn FnMut(Format, Wait) -> NextElement + Send>;

/// The value of a long field, which is encoded only as the client reads.
pub(super) enum Content {
    Bytes(Bytes),
    /// The value of a record, which may have to be read from disk.
    Value(Arc<Record>),
    Message(LazyResponse),
    List(Elements),
}

/// A response, or a message nested in a response, that is encoded only as fast as the client reads. `head` holds its
/// short fields. `fields` holds its long fields, which are encoded piece by piece.
pub(crate) struct LazyResponse {
    pub(super) head: Box<dyn Head>,
    /// The long fields, which are encoded on demand. `head` must leave these fields empty, or they would be encoded
    /// twice.
    pub(super) fields: Vec<(Field, Content)>,
    /// The size of the whole message in protobuf.
    pub length: usize,
    /// The bytes of memory that this message keeps alive, not counting records that it shares with the store.
    pub held: usize,
    /// The oldest revision at which this response read records from the store. After a compaction past that revision,
    /// the response alone may keep those records in memory.
    pub revision: Revision,
    /// Counts this message against the memory budget for responses. It is `None` until [`Self::charged_to`] is called.
    pub charge: Option<Charge>,
}

impl<M: prost::Message + Serialize + 'static> From<M> for LazyResponse {
    fn from(message: M) -> Self {
        Self::new(message.encoded_len(), Box::new(Generated(message)))
    }
}

impl LazyResponse {
    fn new(length: usize, head: Box<dyn Head>) -> Self {
        Self { head, fields: Vec::new(), length, held: 0, revision: Revision::MAX, charge: None }
    }

    /// Wraps one element of a `repeated bytes` field.
    pub fn of_bytes(bytes: Bytes) -> Self {
        Self::new(bytes.len(), Box::new(bytes))
    }

    /// Whether the message is larger than [`PIECE_BYTES`]. Such a message waits for space in the memory budget, and
    /// pauses between its pieces so that other tasks can run.
    pub fn is_long(&self) -> bool {
        self.length > PIECE_BYTES
    }

    /// Notes that the message refers to records which were read at `revision`.
    pub fn read_at(self, revision: Revision) -> Self {
        Self { revision: revision.min(self.revision), ..self }
    }

    /// Counts the message against `budget` immediately, with the memory that it holds plus its first encoded piece. The
    /// message then does not wait for space in the budget when it is sent.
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

    /// Adds the value of a record. The response holds the value in memory only while it is being encoded.
    pub fn with_value(self, field: Field, record: Arc<Record>) -> Self {
        self.with(field, field.length(record.value_len()), record.value_len(), Content::Value(record))
    }

    pub fn with_message(self, field: Field, message: Self) -> Self {
        let length = field.length(message.length);
        self.read_at(message.revision).with(field, length, message.held, Content::Message(message))
    }

    pub fn with_messages(self, field: Field, messages: Vec<Self>) -> Self {
        let length = messages.iter().map(|message| field.length(message.length)).sum();
        let held = messages.iter().map(|message| size_of::<Self>() + message.held).sum();
        let revision = messages.iter().fold(Revision::MAX, |earliest, message| earliest.min(message.revision));
        let mut messages = messages.into_iter();
        self.read_at(revision)
            .with_elements(field, length, held, move |_, _| Ok(messages.next().map(Element::LazyResponse)))
    }

    /// Adds a repeated field with one element for each of `items`. `heap` is the heap memory that the items own in
    /// addition to their own size. This visits every item once to compute the encoded length, so it is slow for a long
    /// list.
    ///
    /// Once the encoder has had to wait for the disk, `prefetch` is called with the items that come next. It returns how
    /// many of them it has announced to the disk.
    pub fn with_list<T: Send + 'static>(
        self,
        field: Field,
        (items, heap): (Vec<T>, usize),
        to_lazy: impl Fn(&T) -> Self + Send + 'static,
        prefetch: fn(&[T]) -> usize,
    ) -> Self {
        if let [only] = &items[..] {
            return self.with_messages(field, vec![to_lazy(only)]);
        }
        let sum = |(length, most): (usize, usize), it: Self| (length + field.length(it.length), most.max(it.held));
        let (length, most_held) = items.iter().map(&to_lazy).fold((0, 0), sum);
        let (held, items) = (items.capacity() * size_of::<T>() + heap + most_held, BackgroundDropVec(items));
        let (mut next, mut announced, mut window) = (0, 0, 0);
        self.with_elements(field, length, held, move |_, wait| {
            let Some(item) = items.get(next) else { return Ok(None) };
            if wait == Wait::ForDisk && announced <= next + window / 2 {
                announced = announced.max(next);
                window = prefetch(&items[announced..]);
                announced += window;
            }
            next += 1;
            Ok(Some(Element::LazyResponse(to_lazy(item))))
        })
    }

    /// Adds a repeated field whose elements `next` produces on demand. `length` is the protobuf size of all the
    /// elements, including their keys and length prefixes. `held` is the memory that `next` keeps alive.
    pub fn with_elements(
        self,
        field: Field,
        length: usize,
        held: usize,
        next: impl FnMut(Format, Wait) -> NextElement + Send + 'static,
    ) -> Self {
        // An empty list is omitted, as every default value is in protobuf and its JSON form.
        if length == 0 { self } else { self.with(field, length, held, Content::List(Box::new(next))) }
    }
}

/// A vector that is freed on a background thread if it is long, so that dropping it does not block a thread that serves
/// clients.
pub(crate) struct BackgroundDropVec<T: Send + 'static>(pub Vec<T>);

impl<T: Send> std::ops::Deref for BackgroundDropVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: Send> Drop for BackgroundDropVec<T> {
    fn drop(&mut self) {
        if self.0.len() >= LONG_LIST
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let items = std::mem::take(&mut self.0);
            runtime.spawn_blocking(move || drop(items));
        }
    }
}
