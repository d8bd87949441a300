//! What two members claim while their link is being made, and the rules by which they refuse each other.
//!
//! A certificate proves only a name, and a name can outlive a data folder, a machine, and even a cluster.

use serde::{Deserialize, Serialize};

use crate::{Configuration, HistoryId, Incarnation, Level, Own};

/// What a member says of itself. It is encoded by field name. Release 0.1.0 sends none, and is taken to send the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Claims {
    pub history: Option<HistoryId>,
    /// The cluster's feature level, the highest that the sender supports, and the highest that it lets the cluster reach.
    pub level: Level,
    pub supported: Level,
    pub offered: Level,
    pub folder: Option<Incarnation>,
    /// It knows of a cluster, and that cluster has committed the record of its folder.
    pub founded: bool,
    pub on_record: bool,
    /// The folder that it has on record for the receiver.
    pub receiver_folder: Option<Incarnation>,
}

/// Where a peer was found. Of two processes that have one name, the one at the greater place is the member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Elsewhere,
    /// At its address in this member's config file.
    Listed,
    /// At its address in the membership.
    Recorded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    /// One of the two does not support the other's feature level.
    Level,
    /// One of the two has yet to take up the other's roster, and with it the history.
    Unsettled,
    /// The peer's folder is not on record, and it is not where the member should be.
    Stray,
}

impl Claims {
    pub fn new(own: &Own, newest: &Configuration, committed: &Configuration) -> Self {
        let recorded = committed.named(&own.name).and_then(|member| member.incarnation);
        Self {
            history: newest.history_given(committed),
            level: newest.level(),
            supported: own.supported,
            offered: own.offered,
            folder: Some(own.incarnation),
            founded: newest.is_founded(),
            on_record: recorded == Some(own.incarnation),
            receiver_folder: None,
        }
    }

    fn vouches_for(&self, other: &Self) -> bool {
        self.receiver_folder.is_some() && self.receiver_folder == other.folder
    }

    /// Whether the two are of different histories. They then exchange nothing, not even rosters.
    pub fn is_foreign(&self, other: &Self) -> bool {
        match self.history.zip(other.history) {
            Some((own, theirs)) => own != theirs,
            // At feature level 1 there is no id. Within one history, the member recorded later knows the other's folder.
            None => self.on_record && other.on_record && !self.vouches_for(other) && !other.vouches_for(self),
        }
    }

    /// Why a peer that is not foreign gets no link.
    pub fn objection(&self, other: &Self, place: Place) -> Option<Objection> {
        // Only a founder, or a member that was there when the level rose, can be in a history without knowing its id.
        let unsettled =
            |one: &Self, two: &Self| one.history.is_some() && two.history.is_none() && !one.vouches_for(two);
        if self.level.max(other.level) > self.supported.min(other.supported) {
            Some(Objection::Level)
        } else if unsettled(self, other) || unsettled(other, self) {
            Some(Objection::Unsettled)
        } else if self.founded && other.folder.is_some() && !self.vouches_for(other) && place != Place::Recorded {
            Some(Objection::Stray)
        } else {
            None
        }
    }

    /// Whether the links that were made under the earlier claims must end. A member that takes up a history from
    /// outside may be linked to one that is taking up another.
    pub fn outdates(&self, earlier: &Self, newest: &Configuration) -> bool {
        let listed = newest.members().iter().any(|member| member.incarnation == self.folder);
        (self.founded, self.history) != (earlier.founded, earlier.history) && !listed
    }
}
