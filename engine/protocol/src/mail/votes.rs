//! What Election and Replication exchange about votes.

use std::collections::BTreeMap;

use crate::MemberId;
use crate::message::{VoteRequest, VoteResponse};

/// What Election will do once Replication has answered a fence. Replication returns this value without reading it.
#[derive(Clone, Copy, Debug)]
pub enum AfterFence {
    Follow,
    AskPreVotes { invited: bool },
    AskVotes,
    AnswerPreVote(MemberId, VoteRequest),
    AnswerVote(MemberId, VoteRequest),
}

/// The members that have granted a vote or a pre-vote, each with its reply.
pub type Grants = BTreeMap<MemberId, VoteResponse>;

/// The member to which a leader is asked to transfer its leadership.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Successor {
    Any,
    Member(MemberId),
}
