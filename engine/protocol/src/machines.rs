//! The machines of one member, built from what its disk held.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::commit::Commit;
use crate::consistency::ConsistencyCheck;
use crate::election::Election;
use crate::relay::Relay;
use crate::replication::Replication;
use crate::requests::Requests;
use crate::{
    CommandCodec, FolderId, Leadership, LeaseClock, Level, MemberId, Membership, Mode, Recovered, Session, Settings,
    Time,
};

/// What a member knows of itself before it has met anyone.
#[derive(Clone, Debug)]
pub struct LocalMember {
    pub name: String,
    /// Its own, in its peer list.
    pub address: String,
    pub folder: FolderId,
    pub founding: Founding,
    pub client_url: String,
    /// The highest feature level that this binary supports, and the highest that its operator lets the cluster reach.
    pub supported: Level,
    pub offered: Level,
}

/// The part that a member may take in founding a cluster, while it knows of none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Founding {
    Leads,
    /// It was restored from a backup and lacks the data, so only a member that has the data may found the cluster.
    Consents,
    /// Its cluster exists.
    Refuses,
}

/// What a member's files say of its past.
#[derive(Clone, Copy, Debug, Default)]
pub struct Past {
    /// Its config file says that it was added to a cluster, or restored from a backup.
    pub joining: bool,
    pub restored: bool,
    /// Its machine bears the mark of having served, or its data folder has been set aside as damaged.
    pub served: bool,
}

impl Founding {
    pub fn given(past: Past, recovered: &Recovered) -> Self {
        if past.joining || past.served {
            Self::Refuses
        } else if past.restored && recovered.snapshot.is_none() {
            Self::Consents
        } else {
            Self::Leads
        }
    }
}

/// What every machine knows of its member. Each has its own copy, which only messages change.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub me: MemberId,
    pub own: LocalMember,
    pub settings: Settings,
    pub membership: Arc<Membership>,
    pub leadership: Leadership,
    pub codec: CommandCodec,
}

impl View {
    pub fn leads(&self) -> bool {
        self.leadership.leader == Some(self.me)
    }

    /// Whether this member, as the leader, leaves other zones to finish its counts.
    pub fn sends_partial_counts(&self) -> bool {
        let members = self.membership.members();
        self.leadership.mode == Mode::Tree
            && self.membership.level() >= Level::FAILOVER
            && members.windows(2).any(|pair| pair[0].zone != pair[1].zone)
    }

    pub fn others(&self) -> Vec<MemberId> {
        self.membership.others(self.me).collect()
    }
}

pub struct Machines {
    pub me: MemberId,
    pub election: Election,
    pub replication: Replication,
    pub relay: Relay,
    pub commit: Commit,
    pub requests: Requests,
    pub consistency: ConsistencyCheck,
}

impl Machines {
    /// `seed` is the peer list, which counts only until a membership is found in the log. The caller has applied
    /// [`Recovered::committed`]. `entropy` must differ at every start. Returns `None` if this member is not listed.
    pub fn new(
        own: LocalMember,
        settings: Settings,
        seed: Arc<Membership>,
        recovered: Recovered,
        entropy: u64,
        now: Time,
    ) -> Option<Self> {
        let mut random = SmallRng::seed_from_u64(entropy);
        let (ballot, commit, membership) =
            (recovered.ballot, recovered.commit, recovered.committed_membership(&own.name, &seed));
        let me = membership.named(&own.name)?.id;
        let leadership = Leadership { term: ballot.term, leader: None, mode: settings.mode };
        let mut view = View { me, own, settings, membership, leadership, codec: CommandCodec::default() };
        let replication = Replication::new(&mut view, seed, recovered, SmallRng::from_rng(&mut random), now);
        Some(Self {
            me,
            election: Election::new(view.clone(), ballot, SmallRng::from_rng(&mut random), now),
            relay: Relay::new(view.clone(), SmallRng::from_rng(&mut random), now),
            commit: Commit::new(view.clone(), commit, replication.log().memberships().to_vec()),
            requests: Requests::new(view.clone(), Session(random.random()), commit, now),
            consistency: ConsistencyCheck::new(view, now),
            replication,
        })
    }

    /// For a host whose state has leases. `clock` is that of the state which the host starts with.
    pub fn with_leases(mut self, codec: CommandCodec, clock: LeaseClock) -> Self {
        self.requests.view.codec = codec;
        self.replication.view.codec = codec;
        self.replication.lease_clock = (0, clock);
        self
    }
}
