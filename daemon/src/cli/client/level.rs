//! `epiraft level`: prints the cluster's feature level, or checks that it is at least a given level.

use anyhow::Result;
use api::proto::{FeatureLevelRequest, MaintenanceClient};

use super::endpoints::{Access, Endpoints};
use crate::cli::print_line;

#[derive(Debug, clap::Args)]
pub struct Level {
    /// Fail unless the cluster has reached this level, and name the members that hold it back
    #[arg(long, value_name = "LEVEL")]
    require: Option<u16>,
    #[command(flatten)]
    endpoints: Endpoints,
}

impl Level {
    pub async fn run(self) -> Result<()> {
        let request = FeatureLevelRequest { required: self.require.unwrap_or_default().into() };
        let call = async |channel| match MaintenanceClient::new(channel).feature_level(request).await {
            Err(status) if status.code() == api::client::Code::Unimplemented => Err(api::client::Status::unavailable(
                "this member runs release 0.1.0, which is at feature level 1; upgrade it",
            )),
            response => response,
        };
        print_line(self.endpoints.send(Access::Read, call).await?.into_inner().level);
        Ok(())
    }
}
