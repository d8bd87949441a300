//! Runs the narrated scripts in `scripts/`. After a deliberate change, `UPDATE_GOLDENFILES=1` records them anew;
//! read the difference against the narration before committing it.

use std::error::Error;
use std::time::Duration;

use epiraft_sim::{Answer, Cluster, Conditions, Request, Setup};
use protocol::{MemberId, Mode};

#[derive(goldenscript::Command)]
enum Command {
    /// Starts a cluster whose network and disks take a fixed time.
    Cluster {
        members: usize,
        mode: Mode,
        #[arg(key)]
        fanout: Option<usize>,
    },
    Campaign(Name),
    Retire(Name),
    Write(Name),
    Read(Name),
    /// Runs for some milliseconds, and prints the lines that hold any of the words; with none, it prints nothing.
    Run(u64, #[arg(optional)] Vec<String>),
    /// Cuts the links between the first member and each of the others.
    Cut(Name, Vec<Name>),
    /// Lets nothing reach the member.
    Deafen(Name),
    Heal,
    /// From now on, `run` also has a line for each input that a machine handles.
    ShowInputs,
    Kill(Vec<Name>),
    Start(Vec<Name>),
    StallDisk(Name, u64),
    Status,
    Votes,
    Answers,
}

#[derive(Clone, Copy)]
struct Name(MemberId);

impl std::str::FromStr for Name {
    type Err = std::num::ParseIntError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        name.trim_start_matches('n').parse().map(|number| Self(MemberId(number)))
    }
}

#[derive(Default)]
struct Runner {
    cluster: Option<Cluster>,
    requests: Vec<(String, Request)>,
}

impl goldenscript::Runner for Runner {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &goldenscript::Context) -> Result<String, Box<dyn Error>> {
        if let &Command::Cluster { members, mode, fanout } = command {
            let mut setup = Setup::new(1, members, mode);
            setup.conditions =
                Conditions { delay: Duration::from_millis(1), jitter: Duration::ZERO, ..Conditions::LAN };
            (setup.mailbox_delay, setup.redial_time) = (Duration::ZERO, Duration::ZERO);
            setup.settings.fanout = fanout.unwrap_or(setup.settings.fanout);
            *self = Self { cluster: Some(Cluster::new(setup)?), requests: Vec::new() };
        }
        let cluster = self.cluster.as_mut().ok_or("no cluster yet")?;
        let mut lines = Vec::new();
        match *command {
            Command::Cluster { .. } => {}
            Command::Campaign(Name(id)) => cluster.campaign(id),
            Command::Retire(Name(id)) => cluster.retire(id),
            Command::Write(Name(id)) => self.requests.push((format!("write at n{id}"), cluster.write(id))),
            Command::Read(Name(id)) => self.requests.push((format!("read at n{id}"), cluster.read(id))),
            Command::Run(millis, ref words) => {
                cluster.trace.lines = Some(Vec::new());
                cluster.run_for(Duration::from_millis(millis))?;
                lines = cluster.trace.lines.take().unwrap_or_default();
                lines.retain(|line| words.iter().any(|word| line.contains(word)));
            }
            Command::Cut(Name(id), ref others) => others.iter().for_each(|other| cluster.network.cut(id, other.0)),
            Command::Deafen(Name(id)) => cluster.members().into_iter().for_each(|from| cluster.network.block(from, id)),
            Command::ShowInputs => cluster.trace.shows_inputs = true,
            Command::Heal => cluster.network.heal(),
            Command::Kill(ref names) => names.iter().for_each(|name| cluster.kill(name.0)),
            Command::Start(ref names) => names.iter().try_for_each(|name| cluster.start(name.0))?,
            Command::StallDisk(Name(id), millis) => cluster.stall_disk(id, Duration::from_millis(millis)),
            Command::Status => return Ok(cluster.describe()),
            Command::Votes => {
                lines.extend(
                    cluster
                        .members()
                        .into_iter()
                        .filter_map(|id| Some(format!("n{id}: {}", cluster.describe_votes(id)?))),
                );
            }
            Command::Answers => {
                lines.extend(self.requests.iter().map(|(what, request)| match cluster.answer(*request) {
                    None => format!("{what}: waiting"),
                    Some(Answer::Done(_)) => format!("{what}: done"),
                    Some(Answer::Refused(error)) => format!("{what}: {error}"),
                    Some(Answer::Failed(error)) => format!("{what}: {error}"),
                }))
            }
        }
        Ok(lines.join("\n"))
    }
}

#[test]
fn every_script_plays_as_recorded() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/simulated/scripts");
    let scripts: Vec<_> = folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    assert!(!scripts.is_empty());
    for script in scripts {
        goldenscript::run(&mut Runner::default(), &script)
            .unwrap_or_else(|error| panic!("{}: {error}", script.display()));
    }
}

#[test]
fn the_traces_on_the_architecture_page_are_those_of_the_walkthrough() {
    let mut script = include_str!("scripts/walkthrough").lines();
    let page = include_str!("../../../../docs/internals/architecture.md");
    let traces = Vec::from_iter(page.split("```").filter_map(|block| block.strip_prefix("trace\n")));
    assert!(!traces.is_empty());
    // The page leaves lines out, but keeps their order.
    for line in traces.into_iter().flat_map(str::lines) {
        assert!(script.any(|recorded| recorded == line), "scripts/walkthrough does not go on with `{line}`");
    }
}
