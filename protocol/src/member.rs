//! The machines of one member, built from what its disk held.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::commit::Commit;
use crate::election::Election;
use crate::relay::Relay;
use crate::replication::Replication;
use crate::requests::Requests;
use crate::{Configuration, Era, MemberId, Recovered, Session, Settings, Time};

/// What every machine knows of its member. Each has its own copy, which only messages change.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub me: MemberId,
    pub settings: Settings,
    pub configuration: Arc<Configuration>,
    pub era: Era,
}

impl View {
    pub fn leads(&self) -> bool {
        self.era.leader == Some(self.me)
    }

    pub fn others(&self) -> Vec<MemberId> {
        self.configuration.others(self.me).collect()
    }
}

pub struct Machines {
    pub election: Election,
    pub replication: Replication,
    pub relay: Relay,
    pub commit: Commit,
    pub requests: Requests,
}

impl Machines {
    /// The caller has applied the recovered entries up to `recovered.commit`. `seed` must differ at every start.
    pub fn new(
        me: MemberId,
        settings: Settings,
        configuration: Arc<Configuration>,
        recovered: Recovered,
        seed: u64,
        now: Time,
    ) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let era = Era { term: recovered.ballot.term, leader: None, mode: settings.mode };
        let view = View { me, settings, configuration, era };
        Self {
            election: Election::new(view.clone(), recovered.ballot, SmallRng::from_rng(&mut random), now),
            relay: Relay::new(view.clone(), &mut random, now),
            commit: Commit::new(view.clone(), recovered.commit),
            requests: Requests::new(view.clone(), Session(random.random()), recovered.commit, now),
            replication: Replication::new(view, recovered),
        }
    }
}
