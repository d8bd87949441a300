//! The I/O of the handshake that follows TLS. The rules on who may link are in [`protocol::handshake`].
//!
//! 1. The dialler sends a [`Hello`], and the listener answers with its own.
//! 2. The member with the newer membership sends it and waits for a receipt. This happens even if the connection is
//!    about to be refused, unless the two belong to different cluster incarnations.
//! 3. Each member decides whether it accepts the other.
//! 4. The member whose name sorts first sends the new link's number, or closes the connection if the two processes
//!    already have a live link. Because only one side chooses, two members that dial each other at the same time
//!    cannot end up keeping different connections.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use protocol::handshake::{self, AddressKind, Decision, ExistingLink, Introduction, MembershipTransfer};
use protocol::{Claims, MemberId};
use quinn::{Connection, RecvStream, SendStream};
use serde::{Deserialize, Serialize};

use super::options::{MAX_MEMBERSHIP_BYTES, Membership};
use super::slot::Slot;
use super::state::Mesh;
use super::{duplicates, lifecycle};
use crate::link::events::Event;
use crate::link::exchange::{Failure, receive, send};
use crate::link::frame::Frame;
use crate::link::{Lane, Link, PeerProcess};
use crate::quic::endpoint::peer_chain;
use crate::refusal::{CLOSED, REFUSED, Refusal};
use crate::token_clock::ClockReading;

/// The range of versions of the peer protocol that this build speaks. Two members' ranges must overlap.
pub(crate) const OLDEST_VERSION: u32 = 1;
pub(crate) const NEWEST_VERSION: u32 = 1;
/// The size limit of a handshake message, not counting any membership in it.
const MAX_HELLO_BYTES: usize = 1024;
/// The release of a peer whose hello names no release. Only the first release sends such a hello.
const FIRST_RELEASE: &str = "0.1.0";
/// The name of a peer's release is cut to this length before it is shown to operators.
const MAX_RELEASE_CHARACTERS: usize = 32;

/// The first message that each side sends. It is encoded by field name, so the names on the wire must not change.
/// [`Introduction`] describes the fields that the two types share.
#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub oldest_version: u32,
    pub newest_version: u32,
    pub cluster: u64,
    pub name: String,
    /// A random number that the sender's process draws when it starts. It lets the receiver tell a peer that has
    /// restarted from a peer that has dialled twice.
    #[serde(rename = "incarnation")]
    pub run_id: u64,
    /// The number of the last link between the two members that the sender saw close. If the receiver still believes
    /// that link to be up, the new connection replaces it.
    pub ended_link: Option<u64>,
    #[serde(rename = "roster_version")]
    pub membership_version: u64,
    pub seed_checksum: Option<u32>,
    pub sender: Option<MemberId>,
    pub receiver: Option<MemberId>,
    #[serde(default)]
    pub release: Option<String>,
    #[serde(default)]
    pub claims: Claims,
    /// The sender's reading of the clock by which login tokens expire. It is `None` from older releases, which do not
    /// support the later exchanges of clock readings either.
    #[serde(default)]
    pub token_clock: Option<ClockReading>,
}

impl Hello {
    /// The part of the hello that the rules in [`protocol::handshake`] go by.
    fn introduction(&self) -> Introduction {
        let Self { run_id, membership_version, seed_checksum, sender, receiver, claims, .. } = *self;
        let is_first_release = self.release.is_none();
        Introduction { run_id, membership_version, seed_checksum, sender, receiver, is_first_release, claims }
    }
}

/// Runs the handshake on a connection that this member has dialled. `address` says whether the dialled address came
/// from the membership or from the config file.
pub(crate) async fn as_dialler(
    mesh: &Arc<Mesh>,
    slot: &Arc<Slot>,
    address: AddressKind,
    connection: &Connection,
) -> Result<(), Failure> {
    check_certificate(mesh, connection, &slot.name)?;
    let (mut outgoing, mut incoming) = connection.open_bi().await?;
    let membership = mesh.membership.lock().clone();
    let own = own_hello(mesh, Some(slot), &membership);
    send(&mut outgoing, &own).await?;
    let hello: Hello = receive(&mut incoming, MAX_HELLO_BYTES).await?;
    check_hello(mesh, connection, &hello)?;
    let transfer = handshake::membership_transfer(&own.introduction(), &hello.introduction()).map_err(Refusal::from)?;
    transfer_membership(mesh, transfer, (&membership, hello.membership_version), (&mut outgoing, &mut incoming))
        .await?;
    if hello.receiver.is_none() {
        // This member is not in the accepting member's list of peers. Wait for that member to close the connection,
        // because the close carries the reason.
        return Err(connection.closed().await.into());
    }
    conclude(mesh, slot, (connection, address), (&own, &hello), (outgoing, incoming)).await
}

/// Runs the handshake on a connection that a peer has dialled.
pub(crate) async fn as_listener(mesh: &Arc<Mesh>, connection: &Connection) -> Result<(), Failure> {
    let (mut outgoing, mut incoming) = connection.accept_bi().await?;
    let hello: Hello = receive(&mut incoming, MAX_HELLO_BYTES).await?;
    let (slot, membership) = (mesh.find_slot(|slot| slot.name == hello.name), mesh.membership.lock().clone());
    let own = own_hello(mesh, slot.as_deref(), &membership);
    check_hello(mesh, connection, &hello)?;
    let transfer = handshake::membership_transfer(&own.introduction(), &hello.introduction());
    // Send nothing to a member of another cluster incarnation, not even this member's hello.
    if transfer != Err(handshake::RefusalReason::OtherIncarnation) {
        send(&mut outgoing, &own).await?;
    }
    transfer_membership(
        mesh,
        transfer.map_err(Refusal::from)?,
        (&membership, hello.membership_version),
        (&mut outgoing, &mut incoming),
    )
    .await?;
    let Some(slot) = slot else {
        // The dialling member is not in this member's list of peers, so it is always refused. `decide` is called only
        // to choose the most helpful reason.
        let refusal = match handshake::decide(&own.introduction(), &hello.introduction(), AddressKind::Unknown, None) {
            Decision::Refuse(reason) => Refusal::from(reason),
            _ => Refusal::UNKNOWN_MEMBER,
        };
        if refusal != Refusal::UNKNOWN_MEMBER {
            return Err(refusal.into());
        }
        // This refusal is carried out here, because the caller does not know the dialling member's name.
        connection.close(REFUSED, refusal.wire_text.as_bytes());
        if mesh.events.count_refusal(refusal) {
            let (address, dialling, accepting) = (connection.remote_address(), &hello.name, &mesh.name);
            tracing::warn!(%address, "refused a peer connection from {dialling} to {accepting}: {refusal}");
        }
        return Ok(());
    };
    let address = slot.address_kind_of(connection.remote_address());
    conclude(mesh, &slot, (connection, address), (&own, &hello), (outgoing, incoming)).await
}

async fn transfer_membership(
    mesh: &Mesh,
    transfer: MembershipTransfer,
    (membership, peer_version): (&Membership, u64),
    (outgoing, incoming): (&mut SendStream, &mut RecvStream),
) -> Result<(), Failure> {
    match transfer {
        MembershipTransfer::None => Ok(()),
        MembershipTransfer::Send => {
            send(outgoing, &membership.content).await?;
            // Wait for the peer to confirm that it has the membership. Either side may refuse the other next, and
            // closing the connection would discard data that is still in flight.
            receive(incoming, MAX_HELLO_BYTES).await
        }
        MembershipTransfer::Receive => {
            let content = receive::<Bytes>(incoming, MAX_HELLO_BYTES + MAX_MEMBERSHIP_BYTES).await?;
            // Version 0 is only the list of peers from a config file, and not a committed membership, so it is not
            // passed on.
            if peer_version > 0 {
                mesh.events.send(Event::Membership(content));
            }
            send(outgoing, &()).await
        }
    }
}

/// Asks [`handshake::decide`] whether `new` may become the link to its peer, and acts on the decision. Returns false if
/// `new` leads to a second process that runs as the same peer, in which case `new` has been closed.
async fn admit(mesh: &Mesh, slot: &Slot, new: &Link, (own, hello): (&Hello, &Hello)) -> Result<bool, Refusal> {
    let (existing, mut is_alive) = (slot.link(), None);
    loop {
        let known = existing.as_ref().map(|link| ExistingLink {
            run_id: link.process.run_id,
            folder: link.process.folder,
            address: link.address_kind(),
            has_same_address: link.connection.remote_address() == new.connection.remote_address(),
            is_alive,
        });
        match (handshake::decide(&own.introduction(), &hello.introduction(), new.address_kind(), known), &existing) {
            (Decision::Refuse(reason), _) => return Err(reason.into()),
            (Decision::ProbeExistingLink, Some(link)) => is_alive = Some(link.answers_probe(mesh.link_timeout).await),
            (Decision::Duplicate { keeps_new, stops_other }, Some(link)) => {
                let (kept, rejected) = if keeps_new { (new, &**link) } else { (&**link, new) };
                duplicates::reject(mesh, slot, kept, rejected, stops_other);
                return Ok(keeps_new);
            }
            (Decision::Accept, Some(link)) if link.process.run_id == hello.run_id => {
                // Both connections lead to the same process. If the new connection shows that this process is at a
                // known address, record that on the existing link too, which may be the one that is kept.
                link.set_address_kind(link.address_kind().max(new.address_kind()));
                return Ok(true);
            }
            (decision, _) => return Ok(decision == Decision::Accept),
        }
    }
}

/// Runs the last two steps of the handshake: decides whether to accept the peer, and agrees on the link's number.
/// Installs the link if both succeed.
async fn conclude(
    mesh: &Arc<Mesh>,
    slot: &Arc<Slot>,
    (connection, address): (&Connection, AddressKind),
    (own, hello): (&Hello, &Hello),
    (mut outgoing, mut incoming): (SendStream, RecvStream),
) -> Result<(), Failure> {
    let release = hello.release.as_deref().unwrap_or(FIRST_RELEASE).chars().filter(char::is_ascii_graphic);
    let release = release.take(MAX_RELEASE_CHARACTERS).collect();
    let process =
        PeerProcess { run_id: hello.run_id, folder: hello.claims.folder, release, offered: hello.claims.offered };
    let link = Link::new(slot.id, process, address, connection.clone(), mesh.events.clone(), mesh.watchdog.clone());
    if !admit(mesh, slot, &link, (own, hello)).await? {
        return Ok(());
    }
    let install = |number| {
        let now = Claims { receiver_folder: slot.folder(), ..mesh.membership.lock().claims };
        if now.invalidates_handshake(&own.claims, &hello.claims) {
            return Err(Refusal::INCARNATION_UNKNOWN);
        }
        link.number.get_or_init(|| number);
        mesh.token_clock.on_peer_reading(&slot.name, hello.token_clock.unwrap_or_default());
        slot.compares_clocks.store(hello.token_clock.is_some(), Relaxed);
        lifecycle::install(mesh, slot, link);
        Ok(())
    };
    if mesh.name > slot.name {
        install(receive(&mut incoming, MAX_HELLO_BYTES).await?)?;
        return Ok(());
    }
    let is_live = |link: &Arc<Link>| {
        link.process.run_id == hello.run_id
            && hello.ended_link.as_ref() != link.number.get()
            && link.connection.close_reason().is_none()
    };
    if let Some(link) = slot.link().filter(is_live) {
        // This member keeps its existing link, and closes the new connection. But the peer may have dialled because it
        // never completed that link, which an idle link would not reveal. So send a probe: if the peer does not
        // acknowledge it, the watchdog closes the link.
        link.enqueue(Lane::Control, Frame::PROBE);
        connection.close(CLOSED, b"a link exists already");
        return Ok(());
    }
    let number: u64 = rand::random();
    install(number)?;
    send(&mut outgoing, &number).await
}

fn own_hello(mesh: &Mesh, slot: Option<&Slot>, membership: &Membership) -> Hello {
    Hello {
        oldest_version: OLDEST_VERSION,
        newest_version: NEWEST_VERSION,
        cluster: mesh.cluster,
        name: mesh.name.clone(),
        run_id: mesh.run_id,
        ended_link: slot.and_then(Slot::ended_link),
        membership_version: membership.version,
        seed_checksum: membership.seed_checksum(),
        sender: *mesh.id.lock(),
        receiver: slot.map(|slot| slot.id),
        release: Some(env!("CARGO_PKG_VERSION").to_owned()),
        claims: Claims { receiver_folder: slot.and_then(Slot::folder), ..membership.claims },
        token_clock: Some(mesh.token_clock.now()),
    }
}

/// Checks that the hello comes from the member that it names, in this cluster, with a protocol version in common.
fn check_hello(mesh: &Mesh, connection: &Connection, hello: &Hello) -> Result<(), Refusal> {
    check_certificate(mesh, connection, &hello.name)?;
    if hello.oldest_version.max(OLDEST_VERSION) > hello.newest_version.min(NEWEST_VERSION) {
        return Err(Refusal::VERSION);
    }
    if hello.cluster != mesh.cluster {
        return Err(Refusal::CLUSTER);
    }
    Ok(())
}

/// Checks that the certificate shown on `connection` belongs to the member `name`.
fn check_certificate(mesh: &Mesh, connection: &Connection, name: &str) -> Result<(), Refusal> {
    mesh.tls.borrow().credentials.check_member(&peer_chain(connection), name)
}
