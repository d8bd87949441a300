//! `status`: a row for each endpoint.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use api::client::{Channel, Status};
use api::proto::{ClusterClient, MaintenanceClient, MemberListRequest, StatusRequest};
use comfy_table::{Table, presets};

use super::endpoints::{Endpoints, Failure};

const HEADINGS: [&str; 10] =
    ["ENDPOINT", "MEMBER", "LEADER", "MEMBERS", "MODE", "TERM", "COMMITTED", "APPLIED", "REVISION", "BYTES"];

/// Fails if any endpoint is silent or has no leader, so that scripts can use it as a check.
pub async fn run(endpoints: &Endpoints) -> Result<()> {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(HEADINGS);
    let mut troubles = Vec::new();
    for endpoint in &endpoints.endpoints {
        match endpoints.ask_one(endpoint, &describe).await {
            Ok((cells, errors)) => {
                table.add_row([endpoint.clone()].into_iter().chain(cells));
                troubles.extend(errors.iter().map(|error| format!("{endpoint}: {error}")));
            }
            Err(Failure::NotServed(reason) | Failure::Unknown(reason) | Failure::Final(reason)) => {
                troubles.push(reason)
            }
        }
    }
    if !table.is_empty() {
        table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
        writeln!(io::stdout(), "{}", table.trim_fmt())?;
    }
    ensure!(troubles.is_empty(), troubles.join("\n"));
    Ok(())
}

/// The cells after the endpoint's, and what the member says is wrong.
async fn describe(channel: Channel) -> Result<([String; HEADINGS.len() - 1], Vec<String>), Status> {
    let status = MaintenanceClient::new(channel.clone()).status(StatusRequest {}).await?.into_inner();
    let members = ClusterClient::new(channel).member_list(MemberListRequest::default()).await?.into_inner().members;
    let name = |id| members.iter().find(|member| member.id == id).map_or("none", |member| &member.name).to_owned();
    let header = status.header.unwrap_or_default();
    let cells = [
        name(header.member_id),
        name(status.leader),
        members.len().to_string(),
        status.replication_mode,
        status.raft_term.to_string(),
        status.raft_index.to_string(),
        status.raft_applied_index.to_string(),
        header.revision.to_string(),
        status.db_size.to_string(),
    ];
    Ok((cells, status.errors))
}
