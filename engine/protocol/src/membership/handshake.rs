//! What two members claim while their link is being made, and the rules by which they refuse each other.
//!
//! A certificate proves only a name, and a name can outlive a data folder, a machine, and even a cluster.

use serde::{Deserialize, Serialize};

use crate::{FolderId, IncarnationId, Level, LocalMember, Membership};

/// What a member says of itself. It is encoded by field name. Release 0.1.0 sends none, and is taken to send the
/// default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Claims {
    #[serde(rename = "history")]
    pub incarnation: Option<IncarnationId>,
    /// The cluster's feature level, the highest that the sender supports, and the highest that it lets the cluster
    /// reach.
    pub level: Level,
    pub supported: Level,
    pub offered: Level,
    pub folder: Option<FolderId>,
    /// It knows of a cluster, and that cluster has committed the record of its folder.
    pub founded: bool,
    pub on_record: bool,
    /// Its own config file has it at another address than the membership does.
    pub elsewhere: bool,
    /// The folder that it has on record for the receiver.
    pub receiver_folder: Option<FolderId>,
}

/// Where a peer was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Elsewhere,
    /// At its address in this member's config file.
    Listed,
    /// At its address in the membership.
    Recorded,
}

/// What a member does on finding two live processes under one peer's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ruling {
    pub takes_newcomer: bool,
    /// The process that is turned away is surely the twin, and is told to stop.
    pub stops_twin: bool,
}

impl Ruling {
    /// `copies` says that the two have one folder. At two addresses that an operator has given, the member may then have
    /// been moved either way, so the link stays as it is. A member that is not `informed` fails
    /// [`Claims::can_stop_twin`], or has an older membership than the newcomer, and may go by an old address.
    pub fn between(incumbent: Place, newcomer: Place, copies: bool, informed: bool) -> Self {
        let is_clear = incumbent != newcomer && (!copies || incumbent.min(newcomer) == Place::Elsewhere);
        Self {
            takes_newcomer: is_clear && newcomer > incumbent,
            stops_twin: is_clear && informed && incumbent.max(newcomer) == Place::Recorded,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    /// One of the two does not support the other's feature level.
    Level,
    /// One of the two has yet to take up the other's committed membership, and with it the history.
    Unsettled,
    /// The peer's folder is not on record, and the peer is not where the member should be.
    Stray,
}

impl Objection {
    /// Whether a peer is to get a [`Ruling`] before it is refused, given where a process of its name is linked.
    /// One whose own file has another address may be the heir to that name, of whom this member has yet to hear.
    pub fn suggests_twin(self, peer: &Claims, incumbent: Place) -> bool {
        self == Self::Stray && !peer.elsewhere && incumbent == Place::Recorded
    }
}

impl Claims {
    pub fn new(own: &LocalMember, newest: &Membership, committed: &Membership) -> Self {
        let recorded = committed.named(&own.name).and_then(|member| member.folder);
        Self {
            incarnation: newest.incarnation_given(committed),
            level: newest.level(),
            supported: own.supported,
            offered: own.offered,
            folder: Some(own.folder),
            founded: newest.is_founded(),
            on_record: recorded == Some(own.folder),
            elsewhere: newest.named(&own.name).is_some_and(|member| member.address != own.address),
            receiver_folder: None,
        }
    }

    fn vouches_for(&self, other: &Self) -> bool {
        self.receiver_folder.is_some() && self.receiver_folder == other.folder
    }

    /// Whether this member knows enough to stop one of two processes, unless the newcomer's membership is the newer.
    /// A newcomer that knows of no cluster yet cannot say that it is `elsewhere`, and may be an heir. The handshake shows
    /// it the membership, so its next one tells.
    pub fn can_stop_twin(&self, newcomer: &Self, place: Place) -> bool {
        self.founded && (newcomer.founded || place == Place::Recorded)
    }

    /// Whether the two are of different histories. They then exchange nothing, not even their memberships.
    /// `acquainted` says that each lists the other, under the id that it goes by.
    pub fn is_foreign(&self, other: &Self, acquainted: bool) -> bool {
        // At feature level 1 there is no id. Within one history, the member recorded later knows the other's folder.
        let strangers = self.on_record && other.on_record && !self.vouches_for(other) && !other.vouches_for(self);
        self.incarnation.zip(other.incarnation).map_or(acquainted && strangers, |(own, theirs)| own != theirs)
    }

    /// Why a peer that is not foreign gets no link.
    pub fn objection(&self, other: &Self, place: Place) -> Option<Objection> {
        // Only a founder, or a member that was there when the level rose, can be in a history without knowing its id.
        let unsettled =
            |one: &Self, two: &Self| one.incarnation.is_some() && two.incarnation.is_none() && !one.vouches_for(two);
        // A newcomer behind a NAT may take an empty place. A removed machine with the same name has another address.
        let displaces =
            other.folder.is_some() && !self.vouches_for(other) && (self.receiver_folder.is_some() || other.elsewhere);
        if self.level.max(other.level) > self.supported.min(other.supported) {
            Some(Objection::Level)
        } else if unsettled(self, other) || unsettled(other, self) {
            Some(Objection::Unsettled)
        } else if displaces && place != Place::Recorded {
            Some(Objection::Stray)
        } else {
            None
        }
    }

    /// Whether the links that were made under the earlier claims must end. A member that takes up a history from
    /// outside may be linked to one that is taking up another.
    pub fn outdates(&self, earlier: &Self, newest: &Membership) -> bool {
        let listed = newest.members().iter().any(|member| member.folder == self.folder);
        (self.founded, self.incarnation) != (earlier.founded, earlier.incarnation) && !listed
    }
}
