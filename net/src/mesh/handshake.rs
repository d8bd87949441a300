//! What two members say after TLS and before any message: who they are, and whether this connection is their link.
//!
//! The dialler sends a `Hello` and the other answers with its own. Unless the two are of different histories,
//! whoever has the newer membership sends it and awaits a receipt, even if the connection is about to be refused. Then
//! the member whose name sorts first decides:
//! it sends the link's number, or closes a connection that duplicates a live link. With one judge, simultaneous
//! dials cannot end with each side keeping a different connection.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use protocol::handshake::{Objection, Place};
use protocol::{Claims, MemberId};
use quinn::{Connection, ConnectionError, ReadError, ReadExactError, RecvStream, SendStream, WriteError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::link::frame::{self, Frame, PREFIX_BYTES};
use crate::link::{Greeting, Lane, Link};
use crate::mesh::duplicates;
use crate::mesh::network::Shared;
use crate::mesh::options::{MAX_MEMBERSHIP_BYTES, Membership};
use crate::mesh::slot::Slot;
use crate::quic::endpoint::peer_chain;
use crate::refusal::{CLOSED, Refusal};

/// The versions of the peer protocol that this build speaks.
pub(crate) const OLDEST_VERSION: u32 = 1;
pub(crate) const NEWEST_VERSION: u32 = 1;
/// The limit on a handshake message, besides any membership in it.
const MAX_HELLO_BYTES: usize = 1024;
/// The one release whose hello names none.
const FIRST_RELEASE: &str = "0.1.0";
const MAX_RELEASE_CHARACTERS: usize = 32;

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub oldest_version: u32,
    pub newest_version: u32,
    pub cluster: u64,
    pub name: String,
    /// Drawn at each start, so that a restarted member is told from one that dialled twice.
    #[serde(rename = "incarnation")]
    pub run: u64,
    /// The last link between the two that the sender saw end. The receiver may not know that yet.
    pub ended_link: Option<u64>,
    #[serde(rename = "roster_version")]
    pub membership_version: u64,
    pub seed_checksum: Option<u32>,
    /// The two members' ids, as far as the sender knows them.
    pub sender: Option<MemberId>,
    pub receiver: Option<MemberId>,
    #[serde(default)]
    pub release: Option<String>,
    #[serde(default)]
    pub claims: Claims,
    /// The sender's reading of the token clock. A release that sends none answers no exchange of clocks either.
    #[serde(default)]
    pub token_clock: Option<crate::ClockReading>,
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

pub(crate) async fn as_dialler(
    shared: &Arc<Shared>,
    slot: &Arc<Slot>,
    place: Place,
    connection: &Connection,
) -> Result<(), Failure> {
    check_certificate(shared, connection, &slot.name)?;
    let (mut outgoing, mut incoming) = connection.open_bi().await?;
    let membership = shared.membership.lock().clone();
    let own = own_hello(shared, Some(slot), &membership);
    send(&mut outgoing, &own).await?;
    let hello: Hello = receive(&mut incoming, MAX_HELLO_BYTES).await?;
    check_hello(shared, connection, &own, &hello)?;
    exchange_memberships(shared, &membership, (&own, &hello), (&mut outgoing, &mut incoming)).await?;
    if hello.receiver.is_none() {
        // The listener is about to refuse, and says why.
        return Err(connection.closed().await.into());
    }
    check_agreement(&own, &hello)?;
    conclude(shared, slot, (connection, place), (&own, &hello), (outgoing, incoming)).await
}

pub(crate) async fn as_listener(shared: &Arc<Shared>, connection: &Connection) -> Result<(), Failure> {
    let (mut outgoing, mut incoming) = connection.accept_bi().await?;
    let hello: Hello = receive(&mut incoming, MAX_HELLO_BYTES).await?;
    let (slot, membership) = (shared.slot_named(&hello.name), shared.membership.lock().clone());
    let own = own_hello(shared, slot.as_deref(), &membership);
    check_hello(shared, connection, &own, &hello)?;
    send(&mut outgoing, &own).await?;
    exchange_memberships(shared, &membership, (&own, &hello), (&mut outgoing, &mut incoming)).await?;
    check_agreement(&own, &hello)?;
    let slot = slot.ok_or(Refusal::UNKNOWN_MEMBER)?;
    let place = slot.place_of(connection.remote_address());
    conclude(shared, &slot, (connection, place), (&own, &hello), (outgoing, incoming)).await
}

async fn exchange_memberships(
    shared: &Shared,
    membership: &Membership,
    (own, hello): (&Hello, &Hello),
    (outgoing, incoming): (&mut SendStream, &mut RecvStream),
) -> Result<(), Failure> {
    // Release 0.1.0 drops the level from a membership that it saves. A peer that has since been upgraded needs it
    // again.
    let levels = if hello.release.is_some() { own.claims.level.cmp(&hello.claims.level) } else { Ordering::Equal };
    match own.membership_version.cmp(&hello.membership_version).then(levels) {
        Ordering::Equal => Ok(()),
        // That release cannot tell whose membership it is shown, and might take itself for removed by another history.
        Ordering::Greater
            if hello.release.is_none() && hello.membership_version > 0 && own.claims.incarnation.is_some() =>
        {
            Err(Refusal::LEVEL.into())
        }
        Ordering::Greater => {
            send(outgoing, &membership.content).await?;
            // Closing a connection discards what is still on its way.
            receive(incoming, MAX_HELLO_BYTES).await
        }
        Ordering::Less => {
            shared.sink.membership(receive::<Bytes>(incoming, MAX_HELLO_BYTES + MAX_MEMBERSHIP_BYTES).await?);
            send(outgoing, &()).await
        }
    }
}

fn are_acquainted(own: &Hello, other: &Hello) -> bool {
    (own.sender, own.receiver) == (other.receiver, other.sender)
}

/// Messages name members by id, so a link needs both sides to mean the same by them.
fn check_agreement(own: &Hello, other: &Hello) -> Result<(), Refusal> {
    if own.seed_checksum.zip(other.seed_checksum).is_some_and(|(own, other)| own != other) {
        return Err(Refusal::PEER_LIST);
    }
    if own.receiver.is_none() {
        return Err(Refusal::UNKNOWN_MEMBER);
    }
    if !are_acquainted(own, other) {
        return Err(Refusal::MEMBER_ID);
    }
    Ok(())
}

async fn conclude(
    shared: &Arc<Shared>,
    slot: &Arc<Slot>,
    (connection, place): (&Connection, Place),
    (own, hello): (&Hello, &Hello),
    (mut outgoing, mut incoming): (SendStream, RecvStream),
) -> Result<(), Failure> {
    let objection = own.claims.objection(&hello.claims, place);
    let refuse = |objection| Err(Refusal::from(objection).into());
    let is_twin =
        |objection: &Objection| slot.link().is_some_and(|link| objection.suggests_twin(&hello.claims, link.place()));
    if let Some(objection) = objection.filter(|objection| !is_twin(objection)) {
        return refuse(objection);
    }
    let release = hello.release.as_deref().unwrap_or(FIRST_RELEASE).chars().filter(char::is_ascii_graphic);
    let release = release.take(MAX_RELEASE_CHARACTERS).collect();
    let greeting = Greeting { run: hello.run, folder: hello.claims.folder, release, offered: hello.claims.offered };
    let link = Link::new(slot.id, greeting, place, connection.clone());
    let informed = own.claims.can_stop_twin(&hello.claims, place) && own.membership_version >= hello.membership_version;
    if !duplicates::settle(shared, slot, &link, informed).await {
        return Ok(());
    }
    if let Some(objection) = objection {
        return refuse(objection);
    }
    let install = |number| {
        // This member may have taken up a history while the handshake went on.
        let now = Claims { receiver_folder: slot.folder(), ..shared.membership.lock().claims };
        if now.incarnation != own.claims.incarnation && (now.is_foreign(&hello.claims, true) || !now.on_record) {
            return Err(Refusal::UNSETTLED);
        }
        link.number.get_or_init(|| number);
        shared.token_clock.on_peer_reading(&slot.name, hello.token_clock.unwrap_or_default());
        slot.compares_clocks.store(hello.token_clock.is_some(), Relaxed);
        slot.install(shared, link);
        Ok(())
    };
    if shared.name > slot.name {
        install(receive(&mut incoming, MAX_HELLO_BYTES).await?)?;
        return Ok(());
    }
    let is_live = |link: &Arc<Link>| {
        link.greeting.run == hello.run
            && hello.ended_link.as_ref() != link.number.get()
            && link.connection.close_reason().is_none()
    };
    if let Some(link) = slot.link().filter(is_live) {
        // If the peer never learnt of that link and our silence hides it, this brings it to light.
        link.enqueue(Lane::Control, Frame::PROBE);
        connection.close(CLOSED, b"a link exists already");
        return Ok(());
    }
    let number: u64 = rand::random();
    install(number)?;
    send(&mut outgoing, &number).await
}

fn own_hello(shared: &Shared, slot: Option<&Slot>, membership: &Membership) -> Hello {
    Hello {
        oldest_version: OLDEST_VERSION,
        newest_version: NEWEST_VERSION,
        cluster: shared.cluster,
        name: shared.name.clone(),
        run: shared.run,
        ended_link: slot.and_then(Slot::ended_link),
        membership_version: membership.version,
        seed_checksum: membership.seed_checksum(),
        sender: *shared.id.lock(),
        receiver: slot.map(|slot| slot.id),
        release: Some(env!("CARGO_PKG_VERSION").to_owned()),
        claims: Claims { receiver_folder: slot.and_then(Slot::folder), ..membership.claims },
        token_clock: Some(shared.token_clock.now()),
    }
}

fn check_hello(shared: &Shared, connection: &Connection, own: &Hello, hello: &Hello) -> Result<(), Refusal> {
    check_certificate(shared, connection, &hello.name)?;
    if hello.oldest_version.max(OLDEST_VERSION) > hello.newest_version.min(NEWEST_VERSION) {
        return Err(Refusal::VERSION);
    }
    if hello.cluster != own.cluster {
        return Err(Refusal::CLUSTER);
    }
    if own.claims.is_foreign(&hello.claims, are_acquainted(own, hello)) {
        return Err(Refusal::INCARNATION);
    }
    Ok(())
}

fn check_certificate(shared: &Shared, connection: &Connection, name: &str) -> Result<(), Refusal> {
    shared.tls.borrow().credentials.check_member(&peer_chain(connection), name)
}

pub(crate) async fn send(stream: &mut SendStream, message: &impl Serialize) -> Result<(), Failure> {
    let frame = Frame::encode_named(message).expect("handshake messages are small and plain");
    stream.write_chunk(frame.0).await.map_err(|error| match error {
        WriteError::ConnectionLost(cause) => Failure::Lost(cause),
        _ => Refusal::GARBLED.into(),
    })
}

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
