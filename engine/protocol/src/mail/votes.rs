//! What Election and Replication exchange about votes.

use std::collections::BTreeMap;

use crate::MemberId;
use crate::message::{VoteReply, VoteRequest};

/// What Election will do once Replication has replied to a `Fence`, which asks where the log ends. Replication returns
/// this value without reading it.
#[derive(Clone, Copy, Debug)]
pub enum AfterFence {
    /// Only save the higher term that this member has learnt of.
    Follow,
    /// Ask the voters for pre-votes. `invited` says that the leader is handing over its leadership to this member.
    AskPreVotes { invited: bool },
    /// Ask the voters for their votes.
    AskVotes,
    /// Reply to the named candidate's request for a pre-vote.
    AnswerPreVote(MemberId, VoteRequest),
    /// Reply to the named candidate's request for a vote.
    AnswerVote(MemberId, VoteRequest),
}

/// The members that have granted a vote or a pre-vote, each with its reply.
pub type Grants = BTreeMap<MemberId, VoteReply>;

/// The member to which a leader is asked to hand over its leadership.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Successor {
    Any,
    Member(MemberId),
}
