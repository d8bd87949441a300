//! Two Maintenance calls that etcd does not have. Survey returns this member's view of the cluster, for `epiraft
//! status`. FeatureLevel returns the cluster's feature level.

use std::sync::LazyLock;
use std::time::Duration;

use metrics::MemberView;
use protocol::Level;
use tonic::Status;

use super::service::Service;
use crate::proto::{FeatureLevelRequest, FeatureLevelResponse, SurveyRequest, SurveyResponse, SurveyedMember};

/// A member that has a leader but cannot confirm a quorum within this time reports itself as stuck. It is half the time
/// that `epiraft status` waits for a response.
const STUCK_AFTER: Duration = Duration::from_secs(2);

/// A random number for this run of the process. It lets a client tell apart two processes that answer as the same
/// member.
static RUN_ID: LazyLock<u64> = LazyLock::new(rand::random);

impl Service {
    /// Returns the name of this member's worst problem, if it has one. The lack of a leader is not reported as a
    /// problem. A member cannot detect every way of being stuck, so a member that has a leader also reports "stuck" if
    /// it cannot confirm a quorum within [`STUCK_AFTER`].
    async fn trouble(&self) -> Option<&'static str> {
        let known = self.node.health_problem();
        let has_leader = self.node.status().leader.is_some();
        match known {
            Some(trouble) if has_leader || trouble != actors::HealthProblem::NoVote => Some(trouble.name()),
            _ if !has_leader => None,
            _ if self.node.is_applier_stalled() => Some("stuck"),
            _ => match tokio::time::timeout(STUCK_AFTER, self.node.confirm_quorum()).await {
                Ok(Ok(())) => None,
                _ => self.node.status().leader.map(|_| "stuck"),
            },
        }
    }

    /// Returns the cluster's feature level and the newest level that this release supports. The call fails if the
    /// cluster is below the level that the request requires.
    pub async fn feature_level(&self, request: FeatureLevelRequest) -> Result<FeatureLevelResponse, Status> {
        let required = Level(request.required.try_into().unwrap_or(u16::MAX));
        self.require_level(required)?;
        let (level, supported) = (self.node.members().level().0.into(), Level::NEWEST.0.into());
        Ok(FeatureLevelResponse { header: self.header(self.revision()), level, supported })
    }

    pub async fn survey(&self, _: SurveyRequest) -> Result<SurveyResponse, Status> {
        let alarm = self.node.store().alarms().next().map(|_| "alarm raised");
        let trouble = self.trouble().await.or(alarm).unwrap_or_default().to_owned();
        let overview = self.node.overview().await;
        let describe = |member: &MemberView| SurveyedMember {
            id: member.id,
            name: member.name.clone(),
            zone: member.zone.clone(),
            client_url: member.client_url.clone(),
            release: member.release.clone(),
            role: member.role.to_owned(),
            leads: member.leads,
            reachable: member.reachable,
            round_trip_seconds: member.round_trip.map(|taken| taken.as_secs_f64()),
            parent: member.parent.map(|parent| overview.members[parent].name.clone()),
            broken_links: overview.names(&member.broken_links),
            slow_links: overview.names(&member.slow_links),
        };
        Ok(SurveyResponse {
            header: self.header(self.revision()),
            mode: overview.mode.to_owned(),
            applied_index: overview.applied,
            knows_all_links: overview.knows_all_links,
            over_quota: self.is_full(),
            members: overview.members.iter().map(describe).collect(),
            feature_level: overview.feature_level.into(),
            history: overview.incarnation.clone().unwrap_or_default(),
            trouble,
            process: *RUN_ID,
        })
    }
}
