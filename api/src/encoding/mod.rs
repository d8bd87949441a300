//! Answers as protobuf or as JSON, a piece at a time.
//!
//! A call returns an [`Outline`]: a message whose long fields still point into the store. A face turns it into bytes
//! with an [`Encoder`], no faster than the client reads. So a slow reader of 40 MB holds a few pieces, and not 40 MB.

mod encoder;
mod outline;

pub(crate) use encoder::Encoder;
pub(crate) use outline::{Element, Field, Outline, Owned};

/// A piece ends with the element in which it reaches this size. An answer that is no larger is short: it neither waits
/// for a turn nor for room in the budget.
pub(crate) const PIECE_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Format {
    Protobuf,
    Json,
}
