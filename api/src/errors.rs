//! The errors that a call can return, with their gRPC codes and texts. Where etcd has the same error, the code and text
//! are etcd's and must not change, because clients match them exactly.

use actors::RequestError;
use kv::{AlarmKind, AuthRefusal, Denial};
use protocol::ChangeError;
use tonic::{Code, Status};

use crate::passwords::InvalidPassword;

/// Why a call failed. [`Error::details`] gives the text of each variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    EmptyKey,
    KeyNotFound,
    /// A put has both `ignore_value` and a value.
    ValueProvided,
    /// A put has both `ignore_lease` and a lease.
    LeaseProvided,
    LeaseNotFound,
    LeaseExists,
    LeaseTooLong,
    InvalidSort,
    InvalidCompare,
    DuplicateKey,
    TooManyOperations,
    NestedTooDeeply,
    /// The compares of a txn cover too many keys.
    TooManyComparedKeys,
    /// A txn was applied, but the results of its reads are too large to send.
    ResponseTooLarge,
    NoSpace,
    /// A value that the response needs cannot be read from this member's disk.
    UnreadableValue,
    Corrupt,
    TooManyAlarms,
    InvalidAlarm,
    /// A `RangeStream` request has an option that only `Range` supports.
    NotStreamable,
    NotLeader,
    /// The target of a leadership hand-over (Raft's leadership transfer) is unknown, is not a voter, or may never lead.
    BadTransferee,
    Denied(Denial),
    /// The token or certificate of an open stream has stopped being valid. The gRPC code is `Unavailable`, which makes
    /// a client reopen the stream and log in again.
    StreamUnauthenticated(Denial),
    LoginFailed,
    /// The store refused an operation on users, roles or the auth setting.
    Auth(AuthRefusal),
    Password(InvalidPassword),
    EmptyPassword,
    EmptyRole,
    NameTooLong,
    /// A request to grant a permission has no permission in it.
    NoPermission,
    /// A permission to grant has an empty key, an empty range or an unknown type.
    InvalidGrant,
    FutureRevision,
    Compacted,
    InvalidUrls,
    InvalidZone,
    InvalidPriority,
    /// A membership change was refused.
    Change(ChangeError),
    /// A backup was requested from a member that holds no data yet.
    NoDataToBackUp,
    TooLarge,
    TooManyRequests,
    NoLeader,
    LeaderChanged,
    TimedOut,
    Stopped,
}

/// The cause of [`Error::NoSpace`]. Clients get etcd's text for each, and the log names the cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoRoom {
    Quota,
    Memory,
    Disk,
}

impl Error {
    /// Returns the gRPC code, the text for the client, and the label under which the metrics count the error.
    fn details(self) -> (Code, &'static str, &'static str) {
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
            Self::TooManyComparedKeys => (Code::InvalidArgument, "txn request compares too many keys", "too_large"),
            Self::ResponseTooLarge => (Code::OutOfRange, "txn was applied, but its response is too large", "too_large"),
            Self::NoSpace => (Code::ResourceExhausted, "mvcc: database space exceeded", "no_space"),
            // The code makes a client repeat a read or a watch at another member. A write that only needs the value
            // for its response has been applied by then.
            Self::UnreadableValue => (
                Code::Unavailable,
                "this member cannot read a stored value that the request needs; a write in the request may have been applied",
                "unreadable",
            ),
            Self::Corrupt => (Code::DataLoss, "corrupt cluster", "corrupt"),
            Self::TooManyAlarms => {
                (Code::FailedPrecondition, "512 alarms are already active; disarm some first", "invalid")
            }
            Self::InvalidAlarm => (Code::InvalidArgument, "unknown alarm action or type", "invalid"),
            Self::NotStreamable => {
                (Code::Unimplemented, "RangeStream takes no sort order or revision filter; use Range", "unimplemented")
            }
            Self::NotLeader => (Code::FailedPrecondition, "not leader", "invalid"),
            Self::BadTransferee => (Code::FailedPrecondition, "bad leader transferee", "invalid"),
            Self::Denied(Denial::Anonymous) => (Code::InvalidArgument, "user name is empty", "unauthenticated"),
            Self::Denied(Denial::InvalidToken) => (Code::Unauthenticated, "invalid auth token", "unauthenticated"),
            Self::Denied(Denial::Forbidden) => (Code::PermissionDenied, "permission denied", "permission_denied"),
            Self::StreamUnauthenticated(denial) => {
                (Code::Unavailable, Self::Denied(denial).details().1, "unauthenticated")
            }
            Self::LoginFailed => {
                (Code::InvalidArgument, "authentication failed, invalid user ID or password", "login_failed")
            }
            Self::Auth(refusal) => auth_details(refusal),
            Self::Password(InvalidPassword::TooLong) => {
                (Code::InvalidArgument, "a password may have at most 72 bytes", "invalid")
            }
            Self::Password(InvalidPassword::NotHash) => {
                (Code::InvalidArgument, "hashedPassword is not a bcrypt hash of cost 4 to 14, in base64", "invalid")
            }
            Self::EmptyPassword => (Code::InvalidArgument, "the new password is empty", "invalid"),
            Self::EmptyRole => (Code::InvalidArgument, "role name is empty", "invalid"),
            Self::NameTooLong => {
                (Code::InvalidArgument, "the name of a user or role may have at most 512 bytes", "invalid")
            }
            Self::NoPermission => (Code::InvalidArgument, "permission not given", "invalid"),
            // The text "invalid auth management" also serves for an invalid permission.
            Self::InvalidGrant => auth_details(AuthRefusal::RootNeeded),
            Self::InvalidSort => (Code::InvalidArgument, "invalid sort option", "invalid"),
            Self::FutureRevision => (Code::OutOfRange, "mvcc: required revision is a future revision", "not_found"),
            Self::Compacted => (Code::OutOfRange, "mvcc: required revision has been compacted", "not_found"),
            Self::InvalidUrls => (Code::InvalidArgument, "given member URLs are invalid", "invalid"),
            Self::InvalidZone => {
                (Code::InvalidArgument, "a zone must have at most 255 bytes and no control characters", "invalid")
            }
            Self::InvalidPriority => (Code::InvalidArgument, "a priority must be 1 to 255, or never", "invalid"),
            Self::Change(ChangeError::NotFound) => (Code::NotFound, change_text(ChangeError::NotFound), "not_found"),
            Self::Change(error) => (Code::FailedPrecondition, change_text(error), "invalid"),
            Self::NoDataToBackUp => (Code::Unavailable, "this member holds no data yet", "not_found"),
            Self::TooLarge => (Code::InvalidArgument, "request is too large", "too_large"),
            Self::TooManyRequests => (Code::ResourceExhausted, "too many requests", "too_many_requests"),
            Self::NoLeader => (Code::Unavailable, "no leader", "no_leader"),
            // etcd returns "leader changed" only for reads, so clients retry on that text. A write that was interrupted
            // by a change of leader may have been applied, so it gets etcd's text for a write with an unknown outcome.
            Self::LeaderChanged => {
                (Code::Unavailable, "request timed out, possibly due to previous leader failure", "leader_changed")
            }
            Self::TimedOut => (Code::Unavailable, "request timed out", "timed_out"),
            Self::Stopped => (Code::Unavailable, "server stopped", "stopped"),
        }
    }

    /// Converts the error for use on a stream that is already open, so that a client whose credential has become
    /// invalid reopens the stream.
    pub fn in_stream(self) -> Self {
        match self {
            Self::Denied(denial @ (Denial::Anonymous | Denial::InvalidToken)) => Self::StreamUnauthenticated(denial),
            error => error,
        }
    }

    /// The label under which the metrics count this error.
    pub fn reason(self) -> &'static str {
        self.details().2
    }

    /// The gRPC status to send to the client.
    pub fn status(self) -> Status {
        let (code, text, _) = self.details();
        Status::new(code, format!("etcdserver: {text}"))
    }
}

fn auth_details(refusal: AuthRefusal) -> (Code, &'static str, &'static str) {
    let unmet = |text| (Code::FailedPrecondition, text, "invalid");
    match refusal {
        AuthRefusal::NotEnabled => unmet("authentication is not enabled"),
        AuthRefusal::NoRootUser => unmet("root user does not exist"),
        AuthRefusal::NoRootRole => unmet("root user does not have root role"),
        AuthRefusal::RootNeeded => (Code::InvalidArgument, "invalid auth management", "invalid"),
        AuthRefusal::UserExists => unmet("user name already exists"),
        AuthRefusal::UserNotFound => unmet("user name not found"),
        AuthRefusal::RoleExists => unmet("role name already exists"),
        AuthRefusal::RoleNotFound => unmet("role name not found"),
        AuthRefusal::RoleNotGranted => unmet("role is not granted to the user"),
        AuthRefusal::PermissionNotGranted => unmet("permission is not granted to the role"),
        // etcd has no equivalent of the remaining errors.
        AuthRefusal::Passwordless => unmet("the user was added without a password, and cannot get one"),
        AuthRefusal::Full => {
            (Code::ResourceExhausted, "users and roles would exceed their limit of 64 MiB", "no_space")
        }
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
        // etcd has no equivalent of the remaining errors.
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
            kv::Refusal::Alarm(AlarmKind::NoSpace) => Self::NoSpace,
            kv::Refusal::Alarm(AlarmKind::Corrupt) => Self::Corrupt,
            kv::Refusal::TooManyAlarms => Self::TooManyAlarms,
            kv::Refusal::Denied(denial) => Self::Denied(denial),
            kv::Refusal::Auth(refusal) => Self::Auth(refusal),
        }
    }
}

impl From<kv::ReadError> for Error {
    fn from(error: kv::ReadError) -> Self {
        match error {
            kv::ReadError::Refused(refusal) => refusal.into(),
            kv::ReadError::Value(_) => Self::UnreadableValue,
        }
    }
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        Self::Denied(denial)
    }
}
