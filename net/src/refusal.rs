//! Why a connection was turned away, and the codes with which connections are closed.

use quinn::VarInt;

/// The link is no longer wanted. The reason is for people.
pub(crate) const CLOSED: VarInt = VarInt::from_u32(0);
/// The other side broke a rule, which the reason names.
pub(crate) const REFUSED: VarInt = VarInt::from_u32(1);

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
    NOT_A_MEMBER = "not_a_member", "the certificate is not a member's";
    WRONG_NAME = "wrong_name", "the certificate is another member's";
    UNKNOWN_MEMBER = "unknown_member", "the name is not among this member's peers";
    MEMBER_ID = "member_id", "the two sides number the members differently, so one has yet to learn the membership";
    PEER_LIST = "peer_list", "the [[peers]] lists differ, and every founder of a new cluster needs the same one";
    CLUSTER = "cluster", "the cluster ids differ";
    VERSION = "version", "there is no protocol version in common";
    OVERSIZED = "oversized", "a frame is over the size limit";
    GARBLED = "garbled", "a frame cannot be decoded";
    BUSY = "busy", "too many handshakes are under way";
}
