//! The Maintenance calls Status, Defragment, Hash, HashKV and MoveLeader.

use kv::Store;
use protocol::{Level, MemberId, Priority, Role};
use tonic::Status;

use super::alarms::alarm_type;
use super::lazy_responses::header_at;
use super::scans::ScanLength;
use super::service::Service;
use super::translate::require;
use crate::API_VERSION;
use crate::errors::Error;
use crate::proto::*;

/// The smallest size that `Status` reports. It is not zero, because etcdctl 3.6 divides by the size.
const MIN_REPORTED_SIZE: u64 = 1;

impl Service {
    pub async fn status(&self, _: StatusRequest) -> Result<StatusResponse, Status> {
        let _timer = self.latency.status.start_timer();
        let status = self.node.status();
        let (revision, sizes) = {
            let store = self.node.store();
            (store.revision(), [store.size(), store.size_in_use(), self.limits.quota_bytes])
        };
        let [db_size, db_size_in_use, db_size_quota] =
            sizes.map(|size| size.max(MIN_REPORTED_SIZE).try_into().unwrap_or(i64::MAX));
        let leaderless = status.leader.is_none().then(|| Error::NoLeader.status().message().to_owned());
        let describe =
            |alarm: kv::Alarm| format!("memberID:{} alarm:{} ", alarm.member, alarm_type(alarm.kind).as_str_name());
        Ok(StatusResponse {
            header: self.header(revision),
            version: API_VERSION.to_owned(),
            storage_version: API_VERSION.to_owned(),
            downgrade_info: Some(DowngradeInfo::default()),
            db_size,
            db_size_in_use,
            db_size_quota,
            leader: status.leader.map_or(0, |leader| leader.0.into()),
            raft_index: status.commit.0,
            raft_term: status.term.0,
            raft_applied_index: status.applied.0,
            errors: leaderless.into_iter().chain(self.alarms().into_iter().map(describe)).collect(),
            is_learner: self.node.is_learner(),
            replication_mode: status.mode.name().to_owned(),
        })
    }

    /// Succeeds without doing anything. There is nothing to defragment, because merges free the space of compacted
    /// values by themselves.
    pub async fn defragment(&self, _: DefragmentRequest) -> Result<DefragmentResponse, Status> {
        Ok(DefragmentResponse { header: self.header(self.revision()) })
    }

    pub async fn hash(&self, _: HashRequest) -> Result<HashResponse, Status> {
        let HashKvResponse { header, hash, .. } = self.hash_kv(HashKvRequest::default()).await?;
        Ok(HashResponse { header, hash })
    }

    pub async fn hash_kv(&self, request: HashKvRequest) -> Result<HashKvResponse, Status> {
        // The feature level chooses the hash function, so that old and new releases give the same hash during an
        // upgrade.
        let hash = if self.node.members().level() >= Level::ALARMS { Store::hash_at } else { Store::hash_through };
        let (header, requested) = (self.header(0), request.revision);
        let scan = self.scans.run(ScanLength::Long, None, move |store| {
            let hash_revision = if requested > 0 { requested } else { store.revision() };
            let hash = hash(store, Some(hash_revision))? as u32;
            let compact_revision = store.compacted_before(requested);
            Ok(HashKvResponse { header: header_at(header, store), hash, compact_revision, hash_revision })
        });
        self.timed("HashKV", scan).await
    }

    /// Hands the leadership over to another voter (Raft's leadership transfer). As in etcd, the call must be sent to
    /// the leader.
    pub async fn move_leader(&self, request: MoveLeaderRequest) -> Result<MoveLeaderResponse, Status> {
        self.timed("MoveLeader", async {
            let (status, members) = (self.node.status(), self.node.members());
            require(status.leader == Some(status.member), Error::NotLeader)?;
            let target = request.target_id.try_into().map(MemberId).map_err(|_| Error::BadTransferee)?;
            let member = members.member(target).ok_or(Error::BadTransferee)?;
            require(member.role == Role::Voter && member.priority != Priority::NEVER, Error::BadTransferee)?;
            require(target == status.member || self.node.hand_over(target).await, Error::TimedOut)?;
            Ok(MoveLeaderResponse { header: self.header(self.revision()) })
        })
        .await
    }
}
