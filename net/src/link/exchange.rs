//! Sends and receives single messages on a two-way stream, for the handshake and for comparing clocks.

use quinn::{ConnectionError, ReadError, ReadExactError, RecvStream, SendStream, WriteError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::frame::{self, Frame, PREFIX_BYTES};
use crate::refusal::Refusal;

/// Why an exchange has failed: this member refuses the other side, or the connection has ended.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Lost(#[from] ConnectionError),
}

pub(crate) async fn send(stream: &mut SendStream, message: &impl Serialize) -> Result<(), Failure> {
    let frame = Frame::encode_named(message).expect("handshake messages are small and plain");
    stream.write_chunk(frame.0).await.map_err(|error| match error {
        WriteError::ConnectionLost(cause) => Failure::Lost(cause),
        _ => Refusal::GARBLED.into(),
    })
}

/// Reads one message of at most `limit` bytes.
pub(crate) async fn receive<M: DeserializeOwned>(stream: &mut RecvStream, limit: usize) -> Result<M, Failure> {
    let failure = |error| match error {
        ReadExactError::ReadError(ReadError::ConnectionLost(cause)) => Failure::Lost(cause),
        _ => Refusal::GARBLED.into(),
    };
    let mut prefix = [0; PREFIX_BYTES];
    stream.read_exact(&mut prefix).await.map_err(failure)?;
    let mut body = vec![0; frame::body_length(prefix, limit)?];
    stream.read_exact(&mut body).await.map_err(failure)?;
    Ok(frame::decode(&body)?)
}
