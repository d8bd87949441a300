//! Reads and decodes the messages of a request, and counts their memory against the member's budget for requests.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use serde::de::DeserializeOwned;
use tonic::Status;

use super::http::{ClientState, RequestBody};
use super::items::{self, JsonScanner, Shape};
use super::{grpc, json};
use crate::budget::Charge;
use crate::calls::service::Service;
use crate::calls::streams::MessageStream;
use crate::encoding::Format;
use crate::errors::Error;
use crate::limits;

/// A request of up to this size is accepted even when the memory budget for requests is exhausted. It is also decoded
/// immediately, without waiting behind the thread's other long work.
const SMALL_BYTES: usize = 16 << 10;
/// An upper bound on the memory that one decoded list element takes, including the spare capacity of a vector that
/// grows by doubling.
const ITEM_BYTES: usize = 512;
/// The most JSON values, as [`items::in_json`] counts them, that one compare or operation of a txn can have.
const JSON_ITEMS_PER_OPERATION: usize = 20;
/// The maximum number of fields and list elements in a request that is not a txn. Valid requests have far fewer.
const FLAT_ITEMS: usize = 4096;

/// A request message that can be decoded from both protobuf and JSON.
pub(super) trait Message: prost::Message + DeserializeOwned + Default + 'static {}

impl<M: prost::Message + DeserializeOwned + Default + 'static> Message for M {}

/// Reads the messages in the body of one request.
pub(super) struct Reader {
    service: Arc<Service>,
    client_state: Arc<ClientState>,
    format: Format,
    body: RequestBody,
    /// Bytes that have been received and not yet decoded.
    arrived: BytesMut,
    /// Counts the allocated capacity of `arrived` against the memory budget for requests.
    charge: Charge,
    scanner: JsonScanner,
    /// Whether the call needs no login, which limits its request to [`SMALL_BYTES`].
    is_anonymous: bool,
}

impl Reader {
    /// Set `is_anonymous` for a call that needs no login. Its request is then limited to [`SMALL_BYTES`], because
    /// anyone can make such a call, and none of them needs a large request.
    pub fn new(
        service: Arc<Service>,
        client_state: Arc<ClientState>,
        format: Format,
        body: RequestBody,
        is_anonymous: bool,
    ) -> Self {
        let charge = client_state.request_account.charge(0);
        let (arrived, scanner) = (BytesMut::new(), JsonScanner::default());
        Self { service, client_state, format, body, arrived, charge, scanner, is_anonymous }
    }

    /// Reads a request that consists of exactly one message. The decoded message counts against the memory budget for
    /// requests until the returned `Charge` is dropped.
    pub async fn only<M: Message>(mut self, shape: Shape) -> Result<(M, Charge), Status> {
        while self.receive().await? {}
        let bytes = match self.format {
            Format::Json => self.take(self.arrived.len()),
            Format::Protobuf => {
                let message = self.split()?.filter(|_| self.arrived.is_empty());
                message.ok_or_else(|| Status::internal("the request must contain exactly one complete message"))?
            }
        };
        self.decode(bytes, shape).await
    }

    /// Returns the messages of a streaming request, each decoded when it is asked for.
    pub fn stream<M: Message>(self, shape: Shape) -> MessageStream<M> {
        let messages = stream::try_unfold(self, move |mut reader| async move {
            loop {
                if let Some(bytes) = reader.split()? {
                    let (message, _) = reader.decode(bytes, shape).await?;
                    return Ok(Some((message, reader)));
                }
                if !reader.receive().await? {
                    return match reader.format {
                        Format::Protobuf if reader.arrived.is_empty() => Ok(None),
                        Format::Json if reader.arrived.trim_ascii().is_empty() => Ok(None),
                        _ => Err(reader.unreadable(&"the stream ends in the middle of a message")),
                    };
                }
            }
        });
        messages.boxed()
    }

    /// Counts and returns the error for a request that cannot be decoded.
    fn unreadable(&self, cause: &dyn std::fmt::Display) -> Status {
        self.service.count_refusal("invalid");
        match self.format {
            Format::Protobuf => Status::internal(format!("cannot read the request: {cause}")),
            Format::Json => Status::invalid_argument(format!(
                "cannot read the request (JSON, with keys and values in base64): {cause}"
            )),
        }
    }

    /// Refuses a request of `bytes` bytes if it exceeds [`SMALL_BYTES`] and the memory budget for requests is
    /// exhausted.
    fn require_budget(&self, bytes: usize) -> Result<(), Status> {
        let fits = bytes <= SMALL_BYTES || self.client_state.request_account.budget.has_free_memory();
        if fits { Ok(()) } else { Err(self.service.refuse(Error::TooManyRequests)) }
    }

    /// Receives more of the body, and returns false at its end. Fails if the buffered bytes exceed the size limit of
    /// one message, so call this only when the buffer should hold no more than one.
    async fn receive(&mut self) -> Result<bool, Status> {
        let most = match self.format {
            Format::Json => self.service.limits.json_body_bytes(),
            Format::Protobuf => {
                grpc::message_length(&self.arrived, &self.service)?;
                grpc::PREFIX_BYTES + self.service.limits.grpc_message_bytes()
            }
        };
        if self.arrived.len() > most {
            return Err(grpc::too_large(self.arrived.len(), most, &self.service));
        }
        if self.is_anonymous && self.arrived.len() > SMALL_BYTES {
            return Err(self.service.refuse(Error::TooLarge));
        }
        let Some(bytes) = self.body.next().await.transpose()? else { return Ok(false) };
        self.require_budget(self.arrived.len())?;
        self.arrived.extend_from_slice(&bytes);
        self.client_state.request_account.record_transferred(bytes.len());
        self.charge.resize(self.arrived.capacity());
        Ok(true)
    }

    /// Removes and returns the first message in the buffer, if all of it has arrived.
    fn split(&mut self) -> Result<Option<Bytes>, Status> {
        Ok(match self.format {
            Format::Json => self.scanner.end_of_first(&self.arrived).map(|end| self.take(end)),
            Format::Protobuf => grpc::message_length(&self.arrived, &self.service)?
                .map(|length| grpc::PREFIX_BYTES + length)
                .filter(|&end| end <= self.arrived.len())
                .map(|end| self.take(end).slice(grpc::PREFIX_BYTES..)),
        })
    }

    fn take(&mut self, length: usize) -> Bytes {
        if length < self.arrived.len() {
            return self.arrived.split_to(length).freeze();
        }
        // Give away the whole buffer, so that an idle stream holds no memory.
        self.charge.resize(0);
        std::mem::take(&mut self.arrived).freeze()
    }

    /// Decodes one message, and counts it against the memory budget for requests. Two bytes on the wire can decode to
    /// hundreds of bytes in memory. So the fields and list elements of a large message are counted first, and the
    /// message is refused if it has too many.
    async fn decode<M: Message>(&mut self, bytes: Bytes, shape: Shape) -> Result<(M, Charge), Status> {
        let mut charge = self.client_state.request_account.budget.charge(bytes.len());
        if bytes.len() > SMALL_BYTES {
            self.client_state.turns.take().await;
            let (most, error) = match shape {
                Shape::Txn => (self.service.limits.txn_operations * limits::LISTS_PER_TXN, Error::TooManyOperations),
                _ => (FLAT_ITEMS, Error::TooLarge),
            };
            let (items, most) = match self.format {
                Format::Protobuf => (items::in_protobuf(&bytes, shape), most),
                Format::Json => (items::in_json(&bytes), most * JSON_ITEMS_PER_OPERATION),
            };
            if items > most {
                return Err(self.service.refuse(error));
            }
            charge.resize(bytes.len() + items * ITEM_BYTES);
            self.require_budget(bytes.len())?;
        }
        let message = match self.format {
            Format::Protobuf => M::decode(bytes).map_err(|error| self.unreadable(&error))?,
            Format::Json => json::parse(&bytes).map_err(|error| self.unreadable(&error))?,
        };
        Ok((message, charge))
    }
}
