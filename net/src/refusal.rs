//! The reasons for which a peer connection is refused, and the QUIC codes and texts with which connections are closed.

use protocol::handshake::RefusalReason;
use quinn::VarInt;

/// The close code for a connection that is no longer needed. Neither side has done anything wrong.
pub(crate) const CLOSED: VarInt = VarInt::from_u32(0);
/// The close code for a refused connection. The text that goes with it says why.
pub(crate) const REFUSED: VarInt = VarInt::from_u32(1);
/// The close code that tells the other process to stop. It means that a different process is running as the same
/// member, at that member's registered address.
pub(crate) const DUPLICATE: VarInt = VarInt::from_u32(2);

/// The text with which a member closes its links when it shuts down. Peers compare it, so it must never change.
pub(crate) const SHUTTING_DOWN: &str = "shutting down";

/// The text with which a member closes its links when it has learned which cluster incarnation it belongs to. The peer
/// compares the text, so it must never change, and logs a clearer one.
pub(crate) const ADOPTED_INCARNATION: &str = "this member has taken up a history";

/// One reason to refuse a connection. `Display` gives the text for the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.log_text.unwrap_or(self.wire_text))]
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
    CERTIFICATE = "certificate", "the certificate is missing, expired or not from this cluster's CA"
        => "the certificate is missing, expired or not from a CA that the other member trusts; \
        run `epiraft check-config` on both members, and compare their `ca` files and their clocks";
    REVOKED = "revoked", "the certificate has been revoked";
    NOT_A_MEMBER = "not_a_member", "the certificate is not a member's: it needs a member's URI or a name from \
        [tls.members], and both serverAuth and clientAuth";
    WRONG_NAME = "wrong_name", "the certificate is another member's, or names several"
        => "the certificate belongs to another member than the expected one, or names several members; check the \
        peer's address and its certificate";
    UNKNOWN_MEMBER = "unknown_member", "the name is not among this member's peers"
        => "the dialling member is not in the membership that the accepting member knows; it has been removed or \
        never added, or the accepting member has yet to learn that it was added";
    MEMBER_ID = "member_id", "the two sides number the members differently, so one has yet to learn the membership"
        => "the two members disagree on their member ids, because one of them has yet to learn the latest membership";
    PEER_LIST = "peer_list", "the [[peers]] lists differ, and every founder of a new cluster needs the same one";
    CLUSTER = "cluster", "the cluster ids differ"
        => "the two members have different cluster ids; check `cluster` in their config files, and the peer's \
        address";
    VERSION = "version", "there is no protocol version in common"
        => "the two members have no version of the peer protocol in common; upgrade the older one";
    INCARNATION = "history", "it is of another history: the cluster has been founded twice. The two will not mix; \
        save a backup of each, choose one, and empty the data folders of the other"
        => "the peer belongs to another cluster incarnation (another history), because the cluster has been founded \
        twice. The two incarnations will not link; save a backup of each, choose one, and empty the data folders \
        of the other";
    LEVEL = "level", "the cluster's feature level is beyond the release of one of the two, which must be upgraded"
        => "one of the two members runs a release that does not support the cluster's feature level; upgrade that \
        member";
    INCARNATION_UNKNOWN = "unsettled", "one of the two has yet to learn the cluster's history"
        => "one of the two members has yet to learn which cluster incarnation it belongs to";
    UNREGISTERED_ELSEWHERE = "stray", "the member has a new data folder, and is not at its address on record. If it \
        has moved, run `epiraft member update`; if this is a removed machine whose name another member now has, \
        stop it"
        => "a process with an unregistered data folder claims a member's name, and is not at that member's \
        registered address. If the member has moved, run `epiraft member update`; if the process is on a removed \
        machine whose name another member now has, stop it";
    DUPLICATE = "twin", "two processes run as one member";
    OVERSIZED = "oversized", "a frame is over the size limit"
        => "a message between the two members is over the size limit";
    GARBLED = "garbled", "a frame cannot be decoded"
        => "a message between the two members cannot be decoded";
    BUSY = "busy", "too many handshakes are under way"
        => "too many handshakes are under way; the dialling member will try again";
}

impl Refusal {
    /// The refusals that are normal for a moment while a member joins and learns the membership. They are logged at
    /// level info, and the dialling member warns only if they persist.
    pub const USUAL_AT_FIRST: [Self; 2] = [Self::MEMBER_ID, Self::INCARNATION_UNKNOWN];

    /// Finds the refusal whose `wire_text` is `text`, the text with which a peer has closed a connection.
    pub fn from_wire_text(text: &[u8]) -> Option<Self> {
        Self::ALL.iter().copied().find(|refusal| refusal.wire_text.as_bytes() == text)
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

/// The `reason` of a refusal of a peer from another cluster incarnation. An operator must act on it.
pub const OTHER_INCARNATION: &str = Refusal::INCARNATION.reason;
/// The `reason` of a refusal because two processes run as one member. An operator must act on it.
pub const DUPLICATE_FOUND: &str = Refusal::DUPLICATE.reason;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_certificate_has_a_remedy_in_the_log_and_its_released_text_on_the_wire() {
        let refusal = Refusal::from_wire_text(b"the certificate is missing, expired or not from this cluster's CA");
        assert!(refusal.unwrap().to_string().contains("run `epiraft check-config` on both members"));
    }
}
