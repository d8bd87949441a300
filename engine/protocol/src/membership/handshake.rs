//! Decides whether two members may link, from what each says about itself. `net` and the simulator both call this code.
//!
//! A certificate proves only a member's name, and a name can outlive a data folder, a machine, and even a cluster. So
//! after TLS each side sends an [`Introduction`], and then takes two steps on its own:
//!
//! 1. [`membership_transfer`] says which side sends its committed membership to the other. The transfer comes first
//!    and happens even if the link is then refused, because it is how a member learns that it was added or removed.
//! 2. [`decide`] says whether the connection becomes the link to that peer.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::{FolderId, IncarnationId, Level, LocalMember, MemberId, Membership};

/// What one side of a handshake says about itself and about the other side.
#[derive(Clone, Copy, Debug)]
pub struct Introduction {
    /// Identifies one run of the sender's process. It tells a restarted peer from one that has dialled twice.
    pub run_id: u64,
    /// The log index of the sender's committed membership, or 0 while the sender has only its config file's peer list.
    pub membership_version: u64,
    /// A checksum of the names in the peer list of the sender's config file. It is set only while `membership_version`
    /// is 0.
    pub seed_checksum: Option<u32>,
    /// The member ids of the two sides, as far as the sender knows them.
    pub sender: Option<MemberId>,
    pub receiver: Option<MemberId>,
    /// Whether the sender runs release 0.1.0, which neither sends nor reads [`Claims`].
    pub is_first_release: bool,
    pub claims: Claims,
}

/// What a member says about its cluster and its data folder. Claims are encoded by field name. Release 0.1.0 sends no
/// claims, and is treated as if it had sent the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Claims {
    /// The sender's cluster incarnation. A cluster at feature level 1 has no such id.
    #[serde(rename = "history")]
    pub incarnation: Option<IncarnationId>,
    /// The cluster's feature level, as the sender knows it.
    pub level: Level,
    /// The highest feature level that the sender's binary supports.
    pub supported: Level,
    /// The highest feature level that the sender lets the cluster reach.
    pub offered: Level,
    /// The sender's data folder.
    pub folder: Option<FolderId>,
    /// Whether the sender knows of a founded cluster, and not only of the peer list in its config file.
    pub founded: bool,
    /// Whether the sender's committed membership has registered the sender's data folder.
    #[serde(rename = "on_record")]
    pub registered: bool,
    /// Whether the sender's config file gives the sender another address than the membership does.
    #[serde(rename = "elsewhere")]
    pub configured_elsewhere: bool,
    /// The data folder that the sender's membership has registered for the receiver.
    pub receiver_folder: Option<FolderId>,
}

/// Which of a peer's known addresses a connection leads to. The variants are ordered from the weakest to the strongest
/// evidence that the process at that address is the real member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AddressKind {
    /// Neither of the two addresses below. The peer may have moved, be behind a NAT, or be a duplicate.
    Unknown,
    /// The peer's address in this member's config file.
    Configured,
    /// The peer's address in the membership.
    Registered,
}

/// What this member knows about the link that it already has under the peer's name.
#[derive(Clone, Copy, Debug)]
pub struct ExistingLink {
    /// The run id and the data folder that the linked process gave in its own handshake.
    pub run_id: u64,
    pub folder: Option<FolderId>,
    pub address: AddressKind,
    /// Whether the link and the new connection have the same remote IP address and port.
    pub has_same_address: bool,
    /// Whether the linked process acknowledged a probe. `None` until [`Decision::ProbeExistingLink`] asks for one.
    pub is_alive: Option<bool>,
}

/// What this member does about the committed memberships of the two sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MembershipTransfer {
    /// Both sides have the same version.
    None,
    Send,
    Receive,
}

/// What this member does with a new connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// The connection may become the link. Any existing link leads to the same process or to a dead one.
    Accept,
    Refuse(RefusalReason),
    /// Another process is linked under the peer's name. Probe that link, set [`ExistingLink::is_alive`], and call
    /// [`decide`] again.
    ProbeExistingLink,
    /// Two live processes run as one member, and the connection to one of them must be closed.
    Duplicate {
        /// Whether the new connection replaces the existing link. Otherwise the new connection is closed.
        keeps_new: bool,
        /// Whether the process that loses its connection is certainly the duplicate, and is told to stop.
        stops_other: bool,
    },
}

/// Why two members may not link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalReason {
    /// The two belong to different cluster incarnations.
    OtherIncarnation,
    /// Neither knows of a founded cluster, and the peer lists in their config files hold different names.
    PeerListsDiffer,
    /// This member has no peer of that name.
    UnknownPeer,
    /// The two disagree on their member ids.
    IdsDiffer,
    /// One of the two does not support the other's feature level.
    UnsupportedLevel,
    /// One of the two has yet to adopt the other's committed membership, and so does not know the cluster incarnation.
    IncarnationUnknown,
    /// The peer's data folder is not registered, and the peer is not at the member's registered address.
    UnregisteredElsewhere,
}

/// Says which side sends its membership to the other, or why the link must be refused before either side sends one.
pub fn membership_transfer(own: &Introduction, peer: &Introduction) -> Result<MembershipTransfer, RefusalReason> {
    if own.claims.is_other_incarnation(&peer.claims, ids_agree(own, peer)) {
        return Err(RefusalReason::OtherIncarnation);
    }
    // Release 0.1.0 drops the feature level from a membership that it saves. After an upgrade such a peer needs the
    // same version of the membership again, so the level breaks a tie.
    let levels = if peer.is_first_release { Ordering::Equal } else { own.claims.level.cmp(&peer.claims.level) };
    match own.membership_version.cmp(&peer.membership_version).then(levels) {
        Ordering::Equal => Ok(MembershipTransfer::None),
        // Release 0.1.0 cannot tell which cluster incarnation a membership belongs to. Shown the membership of another
        // incarnation, it might conclude that it has been removed.
        Ordering::Greater
            if peer.is_first_release && peer.membership_version > 0 && own.claims.incarnation.is_some() =>
        {
            Err(RefusalReason::UnsupportedLevel)
        }
        Ordering::Greater => Ok(MembershipTransfer::Send),
        Ordering::Less => Ok(MembershipTransfer::Receive),
    }
}

/// Decides what becomes of a new connection, for which [`membership_transfer`] has succeeded. `address` says where the
/// peer was found, and `existing` describes the link that this member already has under the peer's name.
pub fn decide(
    own: &Introduction,
    peer: &Introduction,
    address: AddressKind,
    existing: Option<ExistingLink>,
) -> Decision {
    let refusal = refusal_reason(own, peer, address);
    let without_duplicate = refusal.map_or(Decision::Accept, Decision::Refuse);
    // A process that has the same address as the linked one has replaced it, as after a restart.
    let Some(existing) = existing.filter(|link| link.run_id != peer.run_id && !link.has_same_address) else {
        return without_duplicate;
    };
    // Two processes use one name. If the new one is refused only because its data folder is unregistered, and the
    // linked one is at the registered address, the new one is probably a duplicate. Check for that, so that it can be
    // told to stop.
    //
    // The exception is a peer whose config gives another address. It may be a new member that reuses the name, added by
    // a change that this member has not received, so it is only refused.
    let may_be_duplicate = refusal.is_none_or(|reason| {
        reason == RefusalReason::UnregisteredElsewhere
            && !peer.claims.configured_elsewhere
            && existing.address == AddressKind::Registered
    });
    match existing.is_alive {
        None if may_be_duplicate => Decision::ProbeExistingLink,
        Some(true) if may_be_duplicate => choose_between_duplicates(own, peer, address, existing),
        _ => without_duplicate,
    }
}

/// Why the peer gets no link, whether or not another process is linked under its name.
fn refusal_reason(own: &Introduction, peer: &Introduction, address: AddressKind) -> Option<RefusalReason> {
    let (ours, theirs) = (&own.claims, &peer.claims);
    // If only one side knows the cluster incarnation id, that side must have registered the other's data folder. The
    // other member is then known to belong to the cluster: it is a founder, or it was already a member when the feature
    // level rose and the id was drawn.
    let must_learn_incarnation = |one: &Claims, other: &Claims| {
        one.incarnation.is_none() && other.incarnation.is_some() && !other.has_registered_folder_of(one)
    };
    // A new member, for which no folder is registered yet, may link from any address, since it may be behind a NAT.
    // A removed machine that had the same name gives itself away by having another address in its config file.
    let may_be_impostor = theirs.folder.is_some()
        && !ours.has_registered_folder_of(theirs)
        && (ours.receiver_folder.is_some() || theirs.configured_elsewhere);
    if own.seed_checksum.zip(peer.seed_checksum).is_some_and(|(own, peer)| own != peer) {
        Some(RefusalReason::PeerListsDiffer)
    } else if own.receiver.is_none() {
        Some(RefusalReason::UnknownPeer)
    } else if !ids_agree(own, peer) {
        Some(RefusalReason::IdsDiffer)
    } else if ours.level.max(theirs.level) > ours.supported.min(theirs.supported) {
        Some(RefusalReason::UnsupportedLevel)
    } else if must_learn_incarnation(ours, theirs) || must_learn_incarnation(theirs, ours) {
        Some(RefusalReason::IncarnationUnknown)
    } else if may_be_impostor && address != AddressKind::Registered {
        Some(RefusalReason::UnregisteredElsewhere)
    } else {
        None
    }
}

/// Chooses between two live processes that run as one member. The process at the better [`AddressKind`] wins, and in a
/// tie the existing link stays.
fn choose_between_duplicates(
    own: &Introduction,
    peer: &Introduction,
    address: AddressKind,
    existing: ExistingLink,
) -> Decision {
    let (worse, better) = (address.min(existing.address), address.max(existing.address));
    // If the two processes run on copies of one data folder, one at the address in the config file and the other at the
    // address in the membership, then the member may have been moved in either direction. That counts as a tie.
    let has_winner = worse != better && (existing.folder != peer.claims.folder || worse == AddressKind::Unknown);
    // Tell a process to stop only if both sides are well informed. If this member's membership is older than the
    // peer's, it may hold an outdated address. A peer that knows of no cluster cannot yet claim `configured_elsewhere`,
    // and may be a new member that reuses the name. This handshake has sent that peer the membership, so the next
    // handshake can decide.
    let knows_enough = own.claims.founded
        && own.membership_version >= peer.membership_version
        && (peer.claims.founded || address == AddressKind::Registered);
    Decision::Duplicate {
        keeps_new: has_winner && address == better,
        stops_other: has_winner && knows_enough && better == AddressKind::Registered,
    }
}

/// Whether each side knows the other by the id that the other goes by. Messages name members by id.
fn ids_agree(own: &Introduction, peer: &Introduction) -> bool {
    (own.sender, own.receiver) == (peer.receiver, peer.sender)
}

impl Claims {
    /// The claims of the member `own`. The caller fills in `receiver_folder` for each handshake.
    pub fn new(own: &LocalMember, newest: &Membership, committed: &Membership) -> Self {
        let registered_folder = committed.named(&own.name).and_then(|member| member.folder);
        Self {
            incarnation: newest.valid_incarnation(committed),
            level: newest.level(),
            supported: own.supported,
            offered: own.offered,
            folder: Some(own.folder),
            founded: newest.is_founded(),
            registered: registered_folder == Some(own.folder),
            configured_elsewhere: newest.named(&own.name).is_some_and(|member| member.address != own.address),
            receiver_folder: None,
        }
    }

    fn has_registered_folder_of(&self, other: &Self) -> bool {
        self.receiver_folder.is_some() && self.receiver_folder == other.folder
    }

    /// Whether the two members belong to different cluster incarnations.
    fn is_other_incarnation(&self, other: &Self, ids_agree: bool) -> bool {
        match self.incarnation.zip(other.incarnation) {
            Some((own, theirs)) => own != theirs,
            // At feature level 1 there is no id to compare, so go by the data folders. Take two members of one cluster
            // whose own folders are both registered. The membership that registered the second folder also lists the
            // first, so at least one member knows the other's folder. If neither does, they belong to different
            // clusters.
            None => {
                let either_knows_other = self.has_registered_folder_of(other) || other.has_registered_folder_of(self);
                ids_agree && self.registered && other.registered && !either_knows_other
            }
        }
    }

    /// Whether a handshake that is under way must be abandoned, because this member has adopted a cluster incarnation
    /// since the handshake began, and the peer may belong to another. `sent` holds the claims that this member sent,
    /// and `self` holds its present claims.
    pub fn invalidates_handshake(&self, sent: &Self, peer: &Self) -> bool {
        self.incarnation != sent.incarnation && (self.is_other_incarnation(peer, true) || !self.registered)
    }

    /// Whether the links that were made under the `earlier` claims must be closed and made again. They must when this
    /// member has just learnt of a cluster that does not list its data folder, because a linked peer may meanwhile be
    /// joining another cluster incarnation.
    pub fn requires_relink(&self, earlier: &Self, newest: &Membership) -> bool {
        let listed = newest.members().iter().any(|member| member.folder == self.folder);
        (self.founded, self.incarnation) != (earlier.founded, earlier.incarnation) && !listed
    }
}
