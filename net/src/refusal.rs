//! Why a connection was turned away, and the codes with which connections are closed.

use std::fmt;

use protocol::handshake::RefusalReason;
use quinn::VarInt;

/// The link is no longer wanted. The reason is for people.
pub(crate) const CLOSED: VarInt = VarInt::from_u32(0);
/// The other side broke a rule, which the reason names.
pub(crate) const REFUSED: VarInt = VarInt::from_u32(1);
/// The other side is a twin of a member that runs where it should, and must stop.
pub(crate) const DUPLICATE: VarInt = VarInt::from_u32(2);

/// The text with which a member closes its links when it shuts down. Peers compare it, so it must never change.
pub(crate) const SHUTTING_DOWN: &str = "shutting down";

/// The text with which a member closes its links when it has adopted a cluster incarnation. The peer recognises it, and
/// logs a clearer one.
pub(crate) const ADOPTED_INCARNATION: &str = "this member has taken up a history";

/// One reason to refuse a connection. `Display` gives the text for the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    /// The value of the `reason` label in the metric of refusals.
    pub reason: &'static str,
    /// The text that is sent to the other side. Released members compare it with their own, so it must never change.
    pub wire_text: &'static str,
    /// A clearer text for the log, where `wire_text` is hard to understand. Both sides of the connection may log it.
    log_text: Option<&'static str>,
}

/// Defines a constant for each row of the form `NAME = reason, wire text;` or `NAME = reason, wire text => log text;`.
macro_rules! refusals {
    (@optional) => { None };
    (@optional $text:literal) => { Some($text) };
    ($($name:ident = $reason:literal, $wire_text:literal $(=> $log_text:literal)?;)*) => {
        impl Refusal {
            $(pub const $name: Self =
                Self { reason: $reason, wire_text: $wire_text, log_text: refusals!(@optional $($log_text)?) };)*
            const ALL: &[Self] = &[$(Self::$name),*];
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
    INCARNATION_UNKNOWN = "unsettled", "one of the two has yet to learn the cluster's history";
    UNREGISTERED_ELSEWHERE = "stray", "the member has a new data folder, and is not at its address on record. If it has moved, run \
        `epiraft member update`; if this is a removed machine whose name another member now has, stop it";
    DUPLICATE = "twin", "two processes run as one member";
    OVERSIZED = "oversized", "a frame is over the size limit";
    GARBLED = "garbled", "a frame cannot be decoded";
    BUSY = "busy", "too many handshakes are under way";
}

impl Refusal {
    /// Any member that joins may be refused for these reasons once. The dialler warns only if the refusal persists.
    pub const USUAL_AT_FIRST: [Self; 2] = [Self::MEMBER_ID, Self::INCARNATION_UNKNOWN];

    /// The refusal that the other side means by the text with which it has closed a connection.
    pub fn from_wire_text(text: &[u8]) -> Option<Self> {
        Self::ALL.iter().copied().find(|refusal| refusal.wire_text.as_bytes() == text)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.log_text.unwrap_or(self.wire_text))
    }
}

impl From<RefusalReason> for Refusal {
    fn from(reason: RefusalReason) -> Self {
        match reason {
            RefusalReason::OtherIncarnation => Self::INCARNATION,
            RefusalReason::PeerListsDiffer => Self::PEER_LIST,
            RefusalReason::UnknownPeer => Self::UNKNOWN_MEMBER,
            RefusalReason::IdsDiffer => Self::MEMBER_ID,
            RefusalReason::UnsupportedLevel => Self::LEVEL,
            RefusalReason::IncarnationUnknown => Self::INCARNATION_UNKNOWN,
            RefusalReason::UnregisteredElsewhere => Self::UNREGISTERED_ELSEWHERE,
        }
    }
}

/// The reasons that an operator must act on, as `Event::Refused` carries them.
pub const OTHER_INCARNATION: &str = Refusal::INCARNATION.reason;
pub const DUPLICATE_FOUND: &str = Refusal::DUPLICATE.reason;
