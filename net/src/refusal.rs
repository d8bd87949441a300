//! Why a connection was turned away, and the codes with which connections are closed.

use protocol::handshake::Objection;
use quinn::VarInt;

/// The link is no longer wanted. The reason is for people.
pub(crate) const CLOSED: VarInt = VarInt::from_u32(0);
/// The other side broke a rule, which the reason names.
pub(crate) const REFUSED: VarInt = VarInt::from_u32(1);
/// The other side is a twin of a member that runs where it should, and must stop.
pub(crate) const TWIN: VarInt = VarInt::from_u32(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    /// A short fixed word, fit for a metric's label.
    pub reason: &'static str,
    pub explanation: &'static str,
}

macro_rules! refusals {
    ($($name:ident = $reason:literal, $explanation:literal;)*) => {
        impl Refusal {
            $(pub const $name: Self = Self { reason: $reason, explanation: $explanation };)*
        }

        /// Every reason that `Event::Refused` can carry.
        pub const REFUSAL_REASONS: &[&str] = &[$($reason),*];
    };
}

refusals! {
    CERTIFICATE = "certificate", "the certificate is missing, expired or not from this cluster's CA";
    REVOKED = "revoked", "the certificate has been revoked";
    NOT_A_MEMBER = "not_a_member", "the certificate is not a member's: it needs a member's URI or a name from \
        [tls.members], and both serverAuth and clientAuth";
    WRONG_NAME = "wrong_name", "the certificate is another member's, or names several";
    UNKNOWN_MEMBER = "unknown_member", "the name is not among this member's peers";
    MEMBER_ID = "member_id", "the two sides number the members differently, so one has yet to learn the membership";
    PEER_LIST = "peer_list", "the [[peers]] lists differ, and every founder of a new cluster needs the same one";
    CLUSTER = "cluster", "the cluster ids differ";
    VERSION = "version", "there is no protocol version in common";
    INCARNATION = "history", "it is of another history: the cluster has been founded twice. The two will not mix; \
        save a backup of each, choose one, and empty the data folders of the other";
    LEVEL = "level", "the cluster's feature level is beyond the release of one of the two, which must be upgraded";
    UNSETTLED = "unsettled", "one of the two has yet to learn the cluster's history";
    STRAY = "stray", "the member has a new data folder, and is not at its address on record. If it has moved, run \
        `epiraft member update`; if this is a removed machine whose name another member now has, stop it";
    TWIN = "twin", "two processes run as one member";
    OVERSIZED = "oversized", "a frame is over the size limit";
    GARBLED = "garbled", "a frame cannot be decoded";
    BUSY = "busy", "too many handshakes are under way";
}

impl Refusal {
    /// Every newcomer may meet these once. If one lasts, the dialler warns.
    pub const USUAL_AT_FIRST: [Self; 2] = [Self::MEMBER_ID, Self::UNSETTLED];
}

impl From<Objection> for Refusal {
    fn from(objection: Objection) -> Self {
        match objection {
            Objection::Level => Self::LEVEL,
            Objection::Unsettled => Self::UNSETTLED,
            Objection::Stray => Self::STRAY,
        }
    }
}

/// The reasons that an operator must act on, as `Event::Refused` carries them.
pub const OTHER_INCARNATION: &str = Refusal::INCARNATION.reason;
pub const DUPLICATE_FOUND: &str = Refusal::TWIN.reason;
