//! `member`: listing and changing the members of a running cluster.

mod add;
mod inherited;

use std::io::{self, Write};

use anyhow::{Context, Result, anyhow};
use api::proto::{self, ClusterClient, Member};
use protocol::Priority;

use super::endpoints::{Access, Endpoints};
use super::output;
use crate::cli::print_line;
use crate::config::{self, Address, PEER_PORT};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the members, as the endpoint knows them
    List(Endpoints),
    /// Write a new member's folder, and add it to the cluster
    Add(add::Add),
    /// Make a learner a voter, once it has caught up
    Promote(Named),
    /// Change a member's peer address, zone or priority
    Update(Update),
    /// Remove a member from the cluster permanently
    Remove(Named),
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// The member's name
    #[arg(value_parser = config::member_name)]
    name: String,
    #[command(flatten)]
    endpoints: Endpoints,
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Update {
    /// The address at which peers reach the member; without a port, the present port is kept
    #[arg(long, value_name = "HOST[:PORT]", group = "change")]
    address: Option<String>,
    /// The member's zone, or "" for none
    #[arg(long, group = "change")]
    zone: Option<String>,
    /// The member's leader priority: 1 to 255 (a higher one is preferred) or never
    #[arg(long, group = "change")]
    priority: Option<Priority>,
    #[command(flatten)]
    member: Named,
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::List(endpoints) => show(&list(&endpoints, false).await?.members)?,
        Command::Add(add) => add.run().await?,
        Command::Promote(named) => {
            let request = proto::MemberPromoteRequest { id: named.find().await?.id };
            let promote = async |channel| ClusterClient::new(channel).member_promote(request).await;
            named.endpoints.send(Access::Write, promote).await?;
            print_line(format_args!("{} is now a voter.", named.name));
        }
        Command::Update(update) => update.run().await?,
        Command::Remove(named) => {
            let request = proto::MemberRemoveRequest { id: named.find().await?.id };
            let remove = async |channel| ClusterClient::new(channel).member_remove(request).await;
            named.endpoints.send(Access::Write, remove).await.map_err(|error| {
                match error.to_string().contains("not enough started members") {
                    true => anyhow!("{error}\nSee `epiraft status` for the members that are down."),
                    false => error,
                }
            })?;
            print_line(format_args!("Removed {}. If it is running, it stops by itself.", named.name));
        }
    }
    Ok(())
}

/// Lists the members. The API leaves `name` empty for a member that has never started, so this fills it in.
async fn list(endpoints: &Endpoints, linearizable: bool) -> Result<proto::MemberListResponse> {
    let list = async |channel| ClusterClient::new(channel).member_list(proto::MemberListRequest { linearizable }).await;
    let mut listed = endpoints.send(Access::Read, list).await?.into_inner();
    for member in listed.members.iter_mut().filter(|member| member.name.is_empty()) {
        member.name.clone_from(&member.unstarted_name);
    }
    Ok(listed)
}

fn peer_address(member: &Member) -> Result<Address> {
    let url = member.peer_ur_ls.first().with_context(|| {
        format!("`{}` shows no peer address; if authentication is on, log in with --user", member.name)
    })?;
    Address::parse(url.split_once("://").map_or(url, |(_, address)| address), PEER_PORT).map_err(anyhow::Error::msg)
}

impl Named {
    async fn find(&self) -> Result<Member> {
        let members = list(&self.endpoints, true).await?.members;
        let names = members.iter().map(|member| member.name.as_str()).collect::<Vec<_>>().join(", ");
        let found = members.into_iter().find(|member| member.name == self.name);
        found.with_context(|| format!("no member is named `{}`; the members are {names}", self.name))
    }
}

impl Update {
    async fn run(self) -> Result<()> {
        let member = self.member.find().await?;
        let port = peer_address(&member)?.port;
        let address = self.address.map(|text| Address::parse(&text, port).and_then(Address::reachable));
        let address = address.transpose().map_err(anyhow::Error::msg)?;
        let request = proto::MemberUpdateRequest {
            id: member.id,
            peer_ur_ls: address.iter().map(|address| format!("https://{address}")).collect(),
            zone: self.zone,
            priority: self.priority.map(|priority| priority.to_string()),
        };
        let update = async |channel| ClusterClient::new(channel).member_update(request.clone()).await;
        self.member.endpoints.send(Access::Write, update).await?;
        print_line(format_args!("Updated {}.", member.name));
        if let Some(address) = address {
            print_line(format_args!(
                "Peers now dial {address}. Make [listen] in its config file match, and restart it."
            ));
        }
        Ok(())
    }
}

fn show(members: &[Member]) -> Result<()> {
    let mut rows = Vec::new();
    for member in members {
        let role = match (member.is_joining, member.is_learner) {
            (true, _) => "joining",
            (false, true) => "learner",
            (false, false) => "voter",
        };
        let folder = if member.off_record { "unrecorded" } else { "recorded" };
        // The id is in hexadecimal, which is the form that etcdctl accepts.
        let id = format!("{:x}", member.id);
        // The peer address is empty if authentication is on and the client has not logged in.
        let peer = if member.peer_ur_ls.is_empty() { String::new() } else { peer_address(member)?.to_string() };
        let client = member.client_ur_ls.join(",");
        let cells: [&str; 8] = [&id, &member.name, role, folder, &peer, &client, &member.zone, &member.priority];
        rows.push(cells.map(str::to_owned));
    }
    let headings = ["ID", "NAME", "ROLE", "FOLDER", "PEER", "CLIENT", "ZONE", "PRIORITY"];
    writeln!(io::stdout(), "{}", output::table(headings, rows))?;
    if members.iter().any(|member| member.off_record) {
        eprintln!("A member whose data folder is unrecorded does not count towards a majority until it has caught up.");
    }
    Ok(())
}
