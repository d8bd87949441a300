//! What two members say after TLS and before any message: who they are, and whether this connection is their link.
//!
//! The dialler sends a `Hello` and the other answers with its own. Then the member whose name sorts first decides:
//! it sends the link's number, or closes a connection that duplicates a live link. With one judge, simultaneous
//! dials cannot end with each side keeping a different connection.

use std::sync::Arc;

use quinn::{Connection, ConnectionError, ReadError, ReadExactError, RecvStream, SendStream, WriteError};
use rustls::pki_types::CertificateDer;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::credentials::check_member;
use crate::frame::{self, Frame, PREFIX_BYTES};
use crate::link::{Lane, Link};
use crate::mesh::Slot;
use crate::network::Shared;
use crate::refusal::{CLOSED, Refusal};

/// The versions of the peer protocol that this build speaks.
pub(crate) const OLDEST_VERSION: u32 = 1;
pub(crate) const NEWEST_VERSION: u32 = 1;
const MAX_HELLO_BYTES: usize = 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub oldest_version: u32,
    pub newest_version: u32,
    pub cluster: u64,
    pub name: String,
    /// Drawn at each start, so that a restarted member is told from one that dialled twice.
    pub incarnation: u64,
    /// The last link between the two that the sender saw end. The receiver may not know that yet.
    pub ended_link: Option<u64>,
}

pub(crate) enum Failure {
    Refused(Refusal),
    Lost(ConnectionError),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<ConnectionError> for Failure {
    fn from(cause: ConnectionError) -> Self {
        Self::Lost(cause)
    }
}

pub(crate) async fn as_dialler(shared: &Arc<Shared>, slot: &Arc<Slot>, connection: &Connection) -> Result<(), Failure> {
    check_certificate(connection, &slot.name)?;
    let (mut outgoing, mut incoming) = connection.open_bi().await?;
    send(&mut outgoing, &own_hello(shared, slot)).await?;
    let hello: Hello = receive(&mut incoming).await?;
    check_hello(shared, connection, &hello)?;
    conclude(shared, slot, connection, &hello, (outgoing, incoming)).await
}

pub(crate) async fn as_listener(shared: &Arc<Shared>, connection: &Connection) -> Result<(), Failure> {
    let (mut outgoing, mut incoming) = connection.accept_bi().await?;
    let hello: Hello = receive(&mut incoming).await?;
    check_hello(shared, connection, &hello)?;
    let slot = shared.slot_named(&hello.name).ok_or(Refusal::UNKNOWN_MEMBER)?;
    send(&mut outgoing, &own_hello(shared, &slot)).await?;
    conclude(shared, &slot, connection, &hello, (outgoing, incoming)).await
}

async fn conclude(
    shared: &Arc<Shared>,
    slot: &Arc<Slot>,
    connection: &Connection,
    hello: &Hello,
    (mut outgoing, mut incoming): (SendStream, RecvStream),
) -> Result<(), Failure> {
    let install = |number| slot.install(shared, Link::new(slot.id, number, hello.incarnation, connection.clone()));
    if shared.name > slot.name {
        install(receive(&mut incoming).await?);
        return Ok(());
    }
    let is_live = |link: &Arc<Link>| {
        link.incarnation == hello.incarnation
            && hello.ended_link != Some(link.number)
            && link.connection.close_reason().is_none()
    };
    if let Some(link) = slot.link().filter(is_live) {
        // If the peer never learnt of that link and our silence hides it, this brings it to light.
        link.enqueue(Lane::Control, Frame::PROBE);
        connection.close(CLOSED, b"a link exists already");
        return Ok(());
    }
    let number: u64 = rand::random();
    install(number);
    send(&mut outgoing, &number).await
}

fn own_hello(shared: &Shared, slot: &Slot) -> Hello {
    Hello {
        oldest_version: OLDEST_VERSION,
        newest_version: NEWEST_VERSION,
        cluster: shared.cluster,
        name: shared.name.clone(),
        incarnation: shared.incarnation,
        ended_link: slot.ended_link(),
    }
}

fn check_hello(shared: &Shared, connection: &Connection, hello: &Hello) -> Result<(), Refusal> {
    check_certificate(connection, &hello.name)?;
    if hello.oldest_version.max(OLDEST_VERSION) > hello.newest_version.min(NEWEST_VERSION) {
        return Err(Refusal::VERSION);
    }
    if hello.cluster != shared.cluster {
        return Err(Refusal::CLUSTER);
    }
    Ok(())
}

fn check_certificate(connection: &Connection, name: &str) -> Result<(), Refusal> {
    let chain = connection.peer_identity().and_then(|identity| identity.downcast::<Vec<CertificateDer>>().ok());
    check_member(chain.as_ref().and_then(|chain| chain.first()).ok_or(Refusal::CERTIFICATE)?, name)
}

async fn send(stream: &mut SendStream, message: &impl Serialize) -> Result<(), Failure> {
    let frame = Frame::encode_named(message).expect("handshake messages are small and plain");
    stream.write_chunk(frame.0).await.map_err(|error| match error {
        WriteError::ConnectionLost(cause) => Failure::Lost(cause),
        _ => Refusal::GARBLED.into(),
    })
}

async fn receive<M: DeserializeOwned>(stream: &mut RecvStream) -> Result<M, Failure> {
    let failure = |error| match error {
        ReadExactError::ReadError(ReadError::ConnectionLost(cause)) => Failure::Lost(cause),
        _ => Refusal::GARBLED.into(),
    };
    let mut prefix = [0; PREFIX_BYTES];
    stream.read_exact(&mut prefix).await.map_err(failure)?;
    let mut body = vec![0; frame::body_length(prefix, MAX_HELLO_BYTES)?];
    stream.read_exact(&mut body).await.map_err(failure)?;
    Ok(frame::decode(&body)?)
}
