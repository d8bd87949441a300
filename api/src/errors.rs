//! Why a request fails, in etcd's words and codes. Clients match these texts exactly.

use actors::RequestError;
use tonic::{Code, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    EmptyKey,
    KeyNotFound,
    ValueProvided,
    LeaseProvided,
    LeaseNotFound,
    InvalidSort,
    FutureRevision,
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
            Self::InvalidSort => (Code::InvalidArgument, "invalid sort option", "invalid"),
            Self::FutureRevision => (Code::OutOfRange, "mvcc: required revision is a future revision", "not_found"),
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
        }
    }
}
