//! What operators watch: Maintenance.Survey and FeatureLevel, which are our own calls.

use std::sync::LazyLock;
use std::time::Duration;

use metrics::Seen;
use protocol::Level;
use tonic::Status;

use super::service::Service;
use crate::proto::{FeatureLevelRequest, FeatureLevelResponse, SurveyRequest, SurveyResponse, SurveyedMember};

/// Half the time that `epiraft status` gives a survey.
const STUCK_AFTER: Duration = Duration::from_secs(2);

static RUN_ID: LazyLock<u64> = LazyLock::new(rand::random);

impl Service {
    /// A member can be stuck in more ways than it could know of, so it also has to prove that it reaches a quorum.
    async fn trouble(&self) -> Option<&'static str> {
        let known = self.node.trouble();
        let has_leader = self.node.status().leader.is_some();
        match known {
            Some(trouble) if has_leader || trouble != actors::Trouble::NoVote => Some(trouble.name()),
            _ if !has_leader => None,
            _ if self.node.is_applier_stalled() => Some("stuck"),
            _ => match tokio::time::timeout(STUCK_AFTER, self.node.confirm_quorum()).await {
                Ok(Ok(())) => None,
                _ => self.node.status().leader.map(|_| "stuck"),
            },
        }
    }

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
        let describe = |member: &Seen| SurveyedMember {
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
