//! What operators watch: Maintenance.Survey, which is our own call, and the gauges of the store's size.

use std::sync::Arc;
use std::time::Duration;

use metrics::Seen;
use tonic::Status;

use crate::proto::{SurveyRequest, SurveyResponse, SurveyedMember};
use crate::service::Service;

const SIZE_INTERVAL: Duration = Duration::from_secs(1);

impl Service {
    pub async fn survey(&self, _: SurveyRequest) -> Result<SurveyResponse, Status> {
        let overview = self.node.overview().await;
        let describe = |member: &Seen| SurveyedMember {
            id: member.id,
            name: member.name.clone(),
            zone: member.zone.clone(),
            client_url: member.client_url.clone(),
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
        })
    }

    pub async fn report_size(self: Arc<Self>) {
        self.metrics.quota.set(self.limits.quota_bytes.try_into().unwrap_or(i64::MAX));
        loop {
            self.metrics.store_size.set(self.node.store().size_in_use() as i64);
            tokio::time::sleep(SIZE_INTERVAL).await;
        }
    }
}
