//! Reads the messages of a request, and charges them to the budget as they arrive and as they are decoded.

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
use crate::calls::streams::Flow;
use crate::encoding::Format;
use crate::errors::Error;
use crate::limits;

/// A request no larger is taken whatever the budget says, and decoded out of turn.
const SMALL_BYTES: usize = 16 << 10;
/// The most that decoding makes of an item, with room for a list that grows by doubling.
const ITEM_BYTES: usize = 512;
/// JSON spends up to this many items on a compare or an operation.
const JSON_ITEMS_PER_OPERATION: usize = 20;
/// Every request but a txn has far fewer items.
const FLAT_ITEMS: usize = 4096;

pub(super) trait Message: prost::Message + DeserializeOwned + Default + 'static {}

impl<M: prost::Message + DeserializeOwned + Default + 'static> Message for M {}

pub(super) struct Reader {
    service: Arc<Service>,
    client_state: Arc<ClientState>,
    format: Format,
    body: RequestBody,
    arrived: BytesMut,
    charge: Charge,
    scanner: JsonScanner,
    is_anonymous: bool,
}

impl Reader {
    pub fn new(service: Arc<Service>, client_state: Arc<ClientState>, format: Format, body: RequestBody) -> Self {
        let charge = client_state.requests.charge(0);
        Self {
            service,
            client_state,
            format,
            body,
            arrived: BytesMut::new(),
            charge,
            scanner: JsonScanner::default(),
            is_anonymous: false,
        }
    }

    /// For a call that needs no user. None of those has a large request.
    pub fn for_anonymous_call(self) -> Self {
        Self { is_anonymous: true, ..self }
    }

    /// The one message of the request. The charge covers its decoded form.
    pub async fn only<M: Message>(mut self, shape: Shape) -> Result<(M, Charge), Status> {
        while self.receive().await? {}
        let bytes = match self.format {
            Format::Json => self.take(self.arrived.len()),
            Format::Protobuf => {
                let message = self.split()?.filter(|_| self.arrived.is_empty());
                message.ok_or_else(|| Status::internal("the request must be one whole message"))?
            }
        };
        self.decode(bytes, shape).await
    }

    pub fn stream<M: Message>(self, shape: Shape) -> Flow<M> {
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
                        _ => Err(reader.unreadable(&"it ends inside a message")),
                    };
                }
            }
        });
        messages.boxed()
    }

    fn unreadable(&self, cause: &dyn std::fmt::Display) -> Status {
        self.service.count_refusal("invalid");
        match self.format {
            Format::Protobuf => Status::internal(format!("cannot read the request: {cause}")),
            Format::Json => Status::invalid_argument(format!(
                "cannot read the request (JSON, with keys and values in base64): {cause}"
            )),
        }
    }

    fn require_budget(&self, bytes: usize) -> Result<(), Status> {
        let fits = bytes <= SMALL_BYTES || self.client_state.requests.budget.has_room();
        if fits { Ok(()) } else { Err(self.service.refuse(Error::TooManyRequests)) }
    }

    /// Returns whether more has arrived. It is called only while what has arrived is part of one message.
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
        self.client_state.requests.record_transferred(bytes.len());
        self.charge.resize(self.arrived.capacity());
        Ok(true)
    }

    /// The first message, if it is whole.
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
        // An idle stream keeps no buffer.
        self.charge.resize(0);
        std::mem::take(&mut self.arrived).freeze()
    }

    /// Two bytes of a request can decode to hundreds, so the items of a large one are counted first.
    async fn decode<M: Message>(&mut self, bytes: Bytes, shape: Shape) -> Result<(M, Charge), Status> {
        let mut charge = self.client_state.requests.budget.charge(bytes.len());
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
