//! Why a request fails, in etcd's words and codes. Clients match these texts exactly.

use actors::RequestError;
use protocol::ChangeError;
use tonic::{Code, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    EmptyKey,
    KeyNotFound,
    ValueProvided,
    LeaseProvided,
    LeaseNotFound,
    LeaseExists,
    LeaseTooLong,
    InvalidSort,
    InvalidCompare,
    DuplicateKey,
    TooManyOperations,
    NestedTooDeeply,
    TooWide,
    AnswerTooLarge,
    NoSpace,
    NotLeader,
    BadTransferee,
    AuthNotEnabled,
    FutureRevision,
    Compacted,
    InvalidUrls,
    InvalidZone,
    InvalidPriority,
    Change(ChangeError),
    NothingToSave,
    TooLarge,
    TooManyRequests,
    NoLeader,
    LeaderChanged,
    TimedOut,
    Stopped,
}

impl Error {
    /// The gRPC code, etcd's text, and the label under which the refusal is counted.
    fn facts(self) -> (Code, &'static str, &'static str) {
        match self {
            Self::EmptyKey => (Code::InvalidArgument, "key is not provided", "invalid"),
            Self::KeyNotFound => (Code::InvalidArgument, "key not found", "not_found"),
            Self::ValueProvided => (Code::InvalidArgument, "value is provided", "invalid"),
            Self::LeaseProvided => (Code::InvalidArgument, "lease is provided", "invalid"),
            Self::LeaseNotFound => (Code::NotFound, "requested lease not found", "not_found"),
            Self::LeaseExists => (Code::FailedPrecondition, "lease already exists", "invalid"),
            Self::LeaseTooLong => (Code::OutOfRange, "too large lease TTL", "invalid"),
            Self::InvalidCompare => (Code::InvalidArgument, "invalid compare option", "invalid"),
            Self::DuplicateKey => (Code::InvalidArgument, "duplicate key given in txn request", "invalid"),
            Self::TooManyOperations => (Code::InvalidArgument, "too many operations in txn request", "too_large"),
            Self::NestedTooDeeply => (Code::InvalidArgument, "txn request is nested too deeply", "too_large"),
            Self::TooWide => (Code::InvalidArgument, "txn request compares too many keys", "too_large"),
            Self::AnswerTooLarge => (Code::OutOfRange, "txn was applied, but its response is too large", "too_large"),
            Self::NoSpace => (Code::ResourceExhausted, "mvcc: database space exceeded", "no_space"),
            Self::NotLeader => (Code::FailedPrecondition, "not leader", "invalid"),
            Self::BadTransferee => (Code::FailedPrecondition, "bad leader transferee", "invalid"),
            Self::AuthNotEnabled => (Code::FailedPrecondition, "authentication is not enabled", "invalid"),
            Self::InvalidSort => (Code::InvalidArgument, "invalid sort option", "invalid"),
            Self::FutureRevision => (Code::OutOfRange, "mvcc: required revision is a future revision", "not_found"),
            Self::Compacted => (Code::OutOfRange, "mvcc: required revision has been compacted", "not_found"),
            Self::InvalidUrls => (Code::InvalidArgument, "given member URLs are invalid", "invalid"),
            Self::InvalidZone => (Code::InvalidArgument, "a zone is one line of at most 255 bytes", "invalid"),
            Self::InvalidPriority => (Code::InvalidArgument, "a priority is 1 to 255, or never", "invalid"),
            Self::Change(ChangeError::NotFound) => (Code::NotFound, change_text(ChangeError::NotFound), "not_found"),
            Self::Change(error) => (Code::FailedPrecondition, change_text(error), "invalid"),
            Self::NothingToSave => (Code::Unavailable, "this member holds no data yet", "not_found"),
            Self::TooLarge => (Code::InvalidArgument, "request is too large", "too_large"),
            Self::TooManyRequests => (Code::ResourceExhausted, "too many requests", "too_many_requests"),
            Self::NoLeader => (Code::Unavailable, "no leader", "no_leader"),
            Self::LeaderChanged => (Code::Unavailable, "leader changed", "leader_changed"),
            Self::TimedOut => (Code::Unavailable, "request timed out", "timed_out"),
            Self::Stopped => (Code::Unavailable, "server stopped", "stopped"),
        }
    }

    pub fn reason(self) -> &'static str {
        self.facts().2
    }

    pub fn status(self) -> Status {
        let (code, text, _) = self.facts();
        Status::new(code, format!("etcdserver: {text}"))
    }
}

fn change_text(error: ChangeError) -> &'static str {
    match error {
        ChangeError::NotFound => "member not found",
        ChangeError::NameTaken => "member ID already exist",
        ChangeError::AddressTaken => "Peer URLs already exists",
        ChangeError::NotLearner => "can only promote a learner member",
        ChangeError::NotCaughtUp => "can only promote a learner member which is in sync with leader",
        ChangeError::WouldLoseQuorum => "re-configuration failed due to not enough started members",
        // etcd has no such cases.
        ChangeError::Full => "too many members in cluster",
        ChangeError::NoneElectable => "no voter would be left that may lead",
    }
}

impl From<RequestError> for Error {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::NoLeader => Self::NoLeader,
            RequestError::LeaderChanged => Self::LeaderChanged,
            RequestError::TimedOut => Self::TimedOut,
            RequestError::TooManyRequests => Self::TooManyRequests,
            RequestError::TooLarge => Self::TooLarge,
            RequestError::Stopped => Self::Stopped,
        }
    }
}

impl From<kv::Refusal> for Error {
    fn from(refusal: kv::Refusal) -> Self {
        match refusal {
            kv::Refusal::KeyNotFound => Self::KeyNotFound,
            kv::Refusal::FutureRevision => Self::FutureRevision,
            kv::Refusal::LeaseNotFound => Self::LeaseNotFound,
            kv::Refusal::LeaseExists => Self::LeaseExists,
            kv::Refusal::Compacted => Self::Compacted,
        }
    }
}
