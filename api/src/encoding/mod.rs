//! Encodes responses as protobuf or JSON, one piece at a time.
//!
//! A call returns a [`LazyResponse`], which is a message whose long fields still refer to the store's records. The
//! gRPC or JSON layer turns it into bytes with an [`Encoder`], no faster than the client reads. So a client
//! that slowly reads a response of 40 MB makes the member hold only a few pieces of it.

mod encoder;
mod lazy_response;

pub(crate) use encoder::Encoder;
pub(crate) use lazy_response::{BackgroundDropVec, Element, Field, LazyResponse};

/// The target size of one *piece*, which is the part of a response that is encoded at once. A piece ends with the
/// element that takes it to this size.
///
/// A response that is no larger than this is called *short*. A short response is encoded immediately: it waits neither
/// behind the thread's other long work nor for space in the memory budget.
pub(crate) const PIECE_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Format {
    Protobuf,
    Json,
}
