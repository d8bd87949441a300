//! `epiraft status`: prints a row for each member. The first endpoint that answers supplies the list of members, and
//! each member is then asked for its own progress and links.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use api::proto::{MaintenanceClient, SurveyRequest, SurveyResponse, SurveyedMember};
use futures_util::future::join_all;
use serde::Serialize;

use super::endpoints::Endpoints;
use super::output;

const HEADINGS: [&str; 9] =
    ["MEMBER", "ROLE", "ZONE", "STATE", "LAG", "ROUND TRIP", "PARENT", "RELEASE", "BROKEN LINKS"];
/// How long to wait for a member's response to the `Survey` call, which reports its state and links. The member itself
/// waits only half as long for its peers, so a member that misses this deadline has a problem of its own.
const DEADLINE: Duration = Duration::from_secs(4);
/// The table names at most this many broken links for each member.
const LISTED_LINKS: usize = 6;
/// The release to show for a member that reports none. Only 0.1.0 leaves it out.
const FIRST_RELEASE: &str = "0.1.0";
/// Separates the lines of the error, so that each has the prefix that `main` gives to the first.
const NEXT_ERROR: &str = "\nepiraft: ";

#[derive(Debug, clap::Args)]
pub struct Status {
    /// Print JSON instead of the table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    endpoints: Endpoints,
}

/// The output of `status`. Its field names are the keys of the JSON output.
#[derive(Serialize)]
struct Report<'a> {
    cluster: String,
    seen_from: Option<&'a str>,
    leader: Option<&'a str>,
    term: u64,
    mode: &'a str,
    revision: i64,
    feature_level: u32,
    /// The id of the cluster incarnation. The JSON key keeps its released name.
    history: Option<&'a str>,
    knows_all_links: bool,
    members: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    name: &'a str,
    role: &'a str,
    zone: &'a str,
    client_url: &'a str,
    state: &'a str,
    release: Option<&'a str>,
    /// How many entries this member is behind the member with the highest applied index.
    lag: Option<u64>,
    round_trip_seconds: Option<f64>,
    parent: Option<&'a str>,
    broken_links: Option<&'a [String]>,
    slow_links: Option<&'a [String]>,
}

impl Status {
    /// Prints the report. Fails if an endpoint does not answer or a member is unhealthy, so that scripts can use the
    /// command as a health check.
    pub async fn run(self) -> Result<()> {
        self.endpoints.login.prepare()?;
        let (given, mut responses, mut troubles) = (&self.endpoints.endpoints, Vec::new(), Vec::new());
        for response in join_all(given.iter().map(|endpoint| self.survey(endpoint))).await {
            match response {
                Ok(response) => responses.push(response),
                Err(reason) => troubles.push(reason),
            }
        }
        let Some(view) = responses.first().cloned() else { bail!(troubles.join(NEXT_ERROR)) };
        // Ask all members at the same time, so that their applied indexes are comparable. That includes the endpoints
        // that have just responded.
        let asked = join_all(view.members.iter().map(|member| self.survey(&member.client_url))).await;
        responses.extend(asked.into_iter().flatten());
        let cluster = view.header.unwrap_or_default().cluster_id;
        responses.retain(|response| response.header.unwrap_or_default().cluster_id == cluster);

        let report = Report::new(&view, &responses);
        let text = if self.json { serde_json::to_string_pretty(&report)? } else { report.text() };
        writeln!(io::stdout(), "{text}")?;
        // The state `no answer` is not a failure. It means that this command cannot reach the member, but the other
        // members can.
        let troubled = report.members.iter().filter(|row| !["ok", "no answer"].contains(&row.state));
        troubles.extend(troubled.map(|row| format!("{}: {}", row.name, row.state)));
        // Compare the cluster incarnations in all responses, not only those of the table's rows. An endpoint of another
        // incarnation may be missing from the first endpoint's list of members.
        let histories: BTreeSet<_> = responses.iter().filter_map(|response| non_empty(&response.history)).collect();
        if histories.len() > 1 {
            troubles.push(format!(
                "two histories answer, that is, the endpoints belong to different incarnations of the cluster: {}; \
                 see operate/recovery.md in the manual",
                Vec::from_iter(histories).join(" and ")
            ));
        }
        for member in &view.members {
            let own = responses.iter().filter(|response| responder(response).is_some_and(|own| own.id == member.id));
            if BTreeSet::from_iter(own.map(|response| response.process)).len() > 1 {
                troubles.push(format!("{}: two processes answer as this member", member.name));
            }
        }
        ensure!(troubles.is_empty(), troubles.join(NEXT_ERROR));
        Ok(())
    }

    async fn survey(&self, endpoint: &str) -> Result<SurveyResponse, String> {
        let call = async |channel| MaintenanceClient::new(channel).survey(SurveyRequest {}).await;
        match tokio::time::timeout(DEADLINE, self.endpoints.send_to(endpoint, &call)).await {
            Ok(Ok(response)) => Ok(response.into_inner()),
            Ok(Err(failure)) => Err(failure.to_string()),
            Err(_) => Err(format!("{endpoint}: no answer in {DEADLINE:?}")),
        }
    }
}

fn non_empty(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

/// Returns the state to show for the member that sent `response`, or `None` if that member is healthy. `view` is the
/// first endpoint's response. The cluster incarnations in the two responses are compared here, because members of two
/// incarnations that cannot reach each other do not notice the split themselves.
fn trouble<'a>(response: &'a SurveyResponse, view: &SurveyResponse) -> Option<&'a str> {
    let foreign = non_empty(&response.history).zip(non_empty(&view.history)).is_some_and(|(own, other)| own != other);
    let leaderless = !response.members.iter().any(|member| member.leads);
    let own = non_empty(&response.trouble).or(leaderless.then_some("no leader"));
    foreign.then_some("two histories").or(own).or(response.over_quota.then_some("over quota"))
}

/// Returns the entry that describes the member which sent `response`.
fn responder(response: &SurveyResponse) -> Option<&SurveyedMember> {
    response.members.iter().find(|member| member.id == response.header.unwrap_or_default().member_id)
}

impl<'a> Report<'a> {
    fn new(view: &'a SurveyResponse, responses: &'a [SurveyResponse]) -> Self {
        let furthest = responses.iter().map(|response| response.applied_index).max().unwrap_or_default();
        let row = |member: &'a SurveyedMember| {
            let response =
                responses.iter().rfind(|response| responder(response).is_some_and(|own| own.id == member.id));
            let links = response.and_then(responder).or((view.knows_all_links && member.reachable).then_some(member));
            Row {
                name: &member.name,
                role: &member.role,
                zone: &member.zone,
                client_url: &member.client_url,
                state: match response {
                    Some(response) => trouble(response, view).unwrap_or("ok"),
                    None if member.reachable => "no answer",
                    None => "unreachable",
                },
                release: match response.and_then(responder) {
                    Some(own) => non_empty(&own.release).or(Some(FIRST_RELEASE)),
                    None => non_empty(&member.release),
                },
                lag: response.map(|response| furthest - response.applied_index),
                round_trip_seconds: member.round_trip_seconds,
                parent: member.parent.as_deref(),
                broken_links: links.map(|known| &known.broken_links[..]),
                slow_links: links.map(|known| &known.slow_links[..]),
            }
        };
        let header = view.header.unwrap_or_default();
        Self {
            cluster: format!("{:016x}", header.cluster_id),
            seen_from: responder(view).map(|member| &*member.name),
            leader: view.members.iter().find(|member| member.leads).map(|member| &*member.name),
            term: header.raft_term,
            mode: &view.mode,
            revision: header.revision,
            feature_level: view.feature_level.max(1),
            history: non_empty(&view.history),
            knows_all_links: view.knows_all_links,
            members: view.members.iter().map(row).collect(),
        }
    }

    fn text(&self) -> String {
        let table = output::table(HEADINGS, self.members.iter().map(Row::cells).collect());
        let Self { cluster, term, mode, revision, feature_level, .. } = self;
        let history = self.history.map(|history| format!(", history {history}")).unwrap_or_default();
        let (viewer, leader) = (self.seen_from.unwrap_or("a new member"), self.leader.unwrap_or("no one"));
        let limits = if self.knows_all_links { "" } else { "\n\nIn this mode a member knows only its own links." };
        format!(
            "Cluster {cluster}, seen from {viewer}: {leader} leads, term {term}, mode {mode}, revision {revision}\n\
             Feature level {feature_level}{history}\n\n{table}{limits}"
        )
    }
}

impl Row<'_> {
    fn cells(&self) -> [String; HEADINGS.len()] {
        let links = self.broken_links.map_or("?".to_owned(), |names| match names.split_at_checked(LISTED_LINKS) {
            Some((listed, rest @ [_, ..])) => format!("{} and {} more", listed.join(","), rest.len()),
            _ => names.join(","),
        });
        [
            self.name.to_owned(),
            self.role.to_owned(),
            self.zone.to_owned(),
            self.state.to_owned(),
            self.lag.map_or("?".to_owned(), |lag| lag.to_string()),
            self.round_trip_seconds.map(|seconds| format!("{:.1}ms", seconds * 1e3)).unwrap_or_default(),
            self.parent.unwrap_or_default().to_owned(),
            self.release.unwrap_or("?").to_owned(),
            links,
        ]
    }
}
