//! Builds the machines of one member from what it has read from its disk.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::commit::Commit;
use crate::consistency::ConsistencyCheck;
use crate::election::Election;
use crate::relay::Relay;
use crate::replication::Replication;
use crate::requests::Requests;
use crate::view::View;
use crate::{
    CommandCodec, Leadership, LeaseClock, LocalMember, MemberId, Membership, Recovered, Session, Settings, Time,
};

/// The six machines of one member, ready for a host to run.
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
    /// Builds the machines. Returns `None` if the membership does not list this member.
    ///
    /// `seed` is the peer list of the config file, which is used only until a membership is found in the log. The
    /// caller must already have applied the entries of [`Recovered::committed`]. `entropy` seeds all random choices,
    /// and must differ at every start.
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

    /// Enables leases, for a host whose replicated state has them. `clock` is the lease clock of the state with which
    /// the host starts.
    pub fn with_leases(mut self, codec: CommandCodec, clock: LeaseClock) -> Self {
        self.requests.view.codec = codec;
        self.replication.view.codec = codec;
        self.replication.lease_clock = (0, clock);
        self
    }
}
