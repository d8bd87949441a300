//! A cluster of real processes, made by `epiraft init`, whose members a test can stop and start. A member is identified
//! by its index: member 0 is named `n0`.

use api::client::{self, Tls};
use protocol::Mode;
use tempfile::TempDir;

use super::*;

/// The settings of a cluster whose files have not been written yet. [`Cluster::of`] makes one.
pub struct Builder {
    size: usize,
    mode: Mode,
    /// Extra lines for every config file, each with the name of its table.
    lines: Vec<(&'static str, String)>,
    options: Vec<String>,
    backup: Option<PathBuf>,
    binary: PathBuf,
}

impl Builder {
    /// Adds a line to one table of every member's config file.
    pub fn with(mut self, table: &'static str, line: &str) -> Self {
        self.lines.push((table, line.to_owned()));
        self
    }

    /// Adds an option to `init`.
    pub fn option(mut self, option: &str) -> Self {
        self.options.push(option.to_owned());
        self
    }

    /// Founds the cluster with `snapshot restore` in place of `init`.
    pub fn restored_from(self, backup: &Path) -> Self {
        Self { backup: Some(backup.to_owned()), ..self }
    }

    /// Uses the binary of another release to write the files and to start the members.
    pub fn founded_by(self, binary: &Path) -> Self {
        Self { binary: binary.to_owned(), ..self }
    }

    /// Makes the members save a snapshot and trim their logs every few dozen writes.
    pub fn with_frequent_snapshots(self) -> Self {
        self.with("storage", r#"snapshot_after_bytes = "16KiB""#)
    }

    /// Writes the files and starts nothing.
    pub async fn init(self) -> Cluster {
        self.init_by(|command| command).await
    }

    /// Like [`Self::init`], but lets the test adapt the command that writes the files.
    pub async fn init_by(self, adapt: impl FnOnce(Command) -> Command) -> Cluster {
        let members = (0..self.size).map(|_| None).collect();
        let cluster = Cluster { members, folder: TempDir::new().unwrap(), subnet: Subnet::fresh() };
        let mut init = epiraft_at(&self.binary);
        match &self.backup {
            Some(backup) => init.args(["snapshot", "restore"]).arg(backup),
            None => init.arg("init"),
        };
        init.args(["--mode", self.mode.name(), "--out"]).arg(cluster.folder.path()).args(&self.options);
        for (kind, port) in [("client", CLIENT_PORT), ("peer", PEER_PORT), ("metrics", METRICS_PORT)] {
            init.arg(format!("--{kind}-port={port}"));
        }
        init.args(cluster.all().map(|member| format!("n{member}={}", cluster.subnet.host(member))));
        succeeds(&mut adapt(init)).await;
        for (table, line) in &self.lines {
            for member in cluster.all() {
                let text = fs::read_to_string(cluster.config(member)).unwrap();
                if !text.contains(&format!("[{table}]")) {
                    fs::write(cluster.config(member), format!("{text}\n[{table}]\n")).unwrap();
                }
                cluster.edit_config(member, &format!("[{table}]"), &format!("[{table}]\n{line}"));
            }
        }
        cluster
    }

    /// Starts every member, and waits until each serves.
    pub async fn start(self) -> Cluster {
        let binary = self.binary.clone();
        let mut cluster = self.init().await;
        cluster.all().for_each(|member| cluster.start_as(member, &mut cluster.run_command_of(&binary, member)));
        cluster.until_serving().await;
        cluster
    }

    /// Starts every member, and waits until the data folder of each is registered, so that its vote counts.
    pub async fn start_voting(self) -> Cluster {
        let cluster = self.start().await;
        for member in cluster.all() {
            cluster.until_voting(member).await;
        }
        cluster
    }
}

/// The members' files and processes. Dropping the cluster kills the processes and removes the files.
pub struct Cluster {
    // The process of each member, or `None` if it is stopped. This field comes before `folder` so that the processes
    // are dropped, and can print their logs, before the folder is removed.
    members: Vec<Option<Process>>,
    folder: TempDir,
    pub subnet: Subnet,
}

impl Cluster {
    pub fn of(size: usize, mode: Mode) -> Builder {
        Builder { size, mode, lines: Vec::new(), options: Vec::new(), backup: None, binary: BINARY.into() }
    }

    pub fn all(&self) -> std::ops::Range<usize> {
        0..self.members.len()
    }

    pub fn running(&self) -> Vec<usize> {
        self.all().filter(|member| self.members[*member].is_some()).collect()
    }

    /// A path within the folder that `init` wrote.
    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    /// The folder with a member's config file, keys and data.
    pub fn home(&self, member: usize) -> PathBuf {
        self.path(&format!("n{member}"))
    }

    pub fn config(&self, member: usize) -> PathBuf {
        self.path(&format!("n{member}/epiraft.toml"))
    }

    pub fn data(&self, member: usize) -> PathBuf {
        self.path(&format!("n{member}/data"))
    }

    /// Builds a client command whose only endpoint is `member`.
    pub fn ask(&self, member: usize, arguments: &[&str]) -> Command {
        let mut command = epiraft();
        command.args(arguments).env("EPIRAFT_ENDPOINTS", self.endpoint(member));
        command
    }

    /// Builds a client command from `line`, which is split at spaces. The command has every member as an endpoint, in
    /// order, and runs in the folder that `init` wrote.
    pub fn command(&self, line: &str) -> Command {
        let endpoints: Vec<_> = self.all().map(|member| self.endpoint(member)).collect();
        let mut command = epiraft();
        command.args(line.split(' ')).env("EPIRAFT_ENDPOINTS", endpoints.join(",")).current_dir(self.path(""));
        command
    }

    /// Runs `member add` at the member `through`, and returns the new member's index. The new member is not started.
    pub async fn add(&mut self, through: usize, options: &[&str]) -> usize {
        let member = self.members.len();
        let mut add = self.ask(through, &["member", "add", &format!("n{member}={}", self.subnet.host(member))]);
        succeeds(add.args(options).arg("--out").arg(self.folder.path())).await;
        self.members.push(None);
        member
    }

    /// Moves an existing member folder into the cluster's folder under the next free index, and returns that index. The
    /// member name inside its files does not change.
    pub fn adopt(&mut self, home: &Path) -> usize {
        let member = self.members.len();
        fs::rename(home, self.home(member)).unwrap();
        self.members.push(None);
        member
    }

    /// Waits until a member ends by itself, and returns its exit code and all that it has printed.
    pub async fn ended(&mut self, member: usize) -> (Option<i32>, String) {
        let mut process = self.members[member].take().expect("the member was started");
        (process.ended().await.code(), process.output())
    }

    /// Waits until a member exits with code 65, which means that an operator must act. Its final error message must
    /// contain `complaint`.
    pub async fn until_halted(&mut self, member: usize, complaint: &str) {
        let (code, output) = self.ended(member).await;
        let complains =
            output.rsplit_once("epiraft: ").is_some_and(|(_, last_message)| last_message.contains(complaint));
        assert!(code == Some(65) && complains, "n{member} ended with {code:?}: {output}");
    }

    /// Returns everything that a member has printed, in this run and in earlier runs.
    pub fn log(&self, member: usize) -> String {
        self.members[member].as_ref().expect("the member was started").output()
    }

    /// Waits for a log line that contains all of `words`. A level such as `WARN` can be one of the words.
    pub async fn until_logged(&self, member: usize, words: &[&str]) {
        let fits = |line: &str| words.iter().all(|word| line.contains(word));
        until(&format!("n{member} logs {words:?}"), async || self.log(member).lines().any(fits)).await;
    }

    /// Waits until `epiraft status`, run against `member`, exits with code 1 and prints `state`.
    pub async fn until_status_fails(&self, member: usize, state: &str) {
        until(&format!("status at n{member} fails with `{state}`"), async || {
            let (code, output) = finish(&mut self.ask(member, &["status"]), "").await;
            code == Some(1) && output.contains(state)
        })
        .await;
    }

    /// Checks that `members` are running and find no leader for as long as two elections would take.
    pub async fn stays_leaderless(&self, members: &[usize]) {
        let has_leader = |member| self.metric(member, "epiraft_has_leader");
        for &member in members {
            until(&format!("n{member} is up"), async || has_leader(member).is_some()).await;
        }
        throughout(async || {
            members.iter().for_each(|&member| assert_eq!(has_leader(member), Some(0.0), "n{member} has a leader"));
        })
        .await;
    }

    /// Checks that the vote of `member` counts. It kills `other`, so that a cluster of three has no majority without
    /// `member`, and then waits for a write to succeed.
    pub async fn assert_vote_counts(&mut self, member: usize, other: usize) {
        self.until_voting(member).await;
        self.kill(&[other]).await;
        let mut client = self.client(member).await;
        until(&format!("n{member} takes a put"), async || client.put("relied on", "yes").await.is_ok()).await;
    }

    /// Waits until a member serves a linearizable read of `key`, and returns the value.
    pub async fn read(&self, member: usize, key: &str) -> Option<String> {
        let mut client = self.client(member).await;
        eventually(&format!("n{member} serves"), async || client.get(key).await.ok()).await
    }

    /// Waits until the member's data folder is registered, so that its vote counts.
    pub async fn until_voting(&self, member: usize) {
        until(&format!("n{member} has its vote"), async || self.metric(member, "epiraft_has_vote") == Some(1.0)).await;
    }

    /// Waits until a series of the member's metrics has reached `least`.
    pub async fn until_counted(&self, member: usize, series: &str, least: f64) {
        until(&format!("{series} of n{member} is {least}"), async || self.metric(member, series) >= Some(least)).await;
    }

    /// Waits until the member has refused a peer's connection for `reason`.
    pub async fn until_refused(&self, member: usize, reason: &str) {
        self.until_counted(member, &format!(r#"epiraft_peer_refusals_total{{reason="{reason}"}}"#), 1.0).await;
    }

    /// Waits until a member has counted at least `least` client connections as closed for `cause`, and has logged a
    /// warning about that cause.
    pub async fn until_closed(&self, member: usize, cause: &str, least: usize) {
        self.until_counted(member, &closed_for(cause), least as f64).await;
        self.until_logged(member, &["WARN", cause]).await;
    }

    pub fn edit_config(&self, member: usize, from: &str, to: &str) {
        let text = fs::read_to_string(self.config(member)).unwrap();
        assert!(text.contains(from), "the config has no `{from}`");
        fs::write(self.config(member), text.replace(from, to)).unwrap();
    }

    pub fn endpoint(&self, member: usize) -> String {
        format!("{}:{CLIENT_PORT}", self.subnet.host(member))
    }

    pub fn metrics_endpoint(&self, member: usize) -> String {
        format!("{}:{METRICS_PORT}", self.subnet.host(member))
    }

    pub fn run_command(&self, member: usize) -> Command {
        self.run_command_of(Path::new(BINARY), member)
    }

    /// Builds the command that runs a member with `binary`. The member stops when its standard input closes, so it
    /// cannot outlive the test, even if the test is killed.
    pub fn run_command_of(&self, binary: &Path, member: usize) -> Command {
        let mut command = epiraft_at(binary);
        command.args(["run", "--stop-with-stdin", "--config"]).arg(self.config(member));
        command
    }

    pub fn start(&mut self, member: usize) {
        self.start_as(member, &mut self.run_command(member));
    }

    pub fn start_each(&mut self, members: &[usize]) {
        members.iter().for_each(|member| self.start(*member));
    }

    /// Starts a member with a command that the test has adapted.
    pub fn start_as(&mut self, member: usize, command: &mut Command) {
        assert!(self.members[member].is_none(), "n{member} is running already");
        let log = self.path(&format!("n{member}.log"));
        self.members[member] = Some(Process::start(command, &log));
    }

    pub fn process(&mut self, member: usize) -> &mut Process {
        self.members[member].as_mut().expect("the member is running")
    }

    pub fn signal(&mut self, members: &[usize], signal: Signal) {
        members.iter().for_each(|member| self.process(*member).signal(signal));
    }

    /// Sends SIGHUP, and waits until the member has reloaded its files.
    pub async fn reload(&mut self, member: usize) {
        let reloads = |cluster: &Self| cluster.log(member).matches("reloaded the").count();
        let before = reloads(self);
        self.signal(&[member], Signal::HUP);
        until("it has reloaded", async || reloads(self) > before).await;
    }

    /// Sends `signal` to all of `members` first, and then waits for each to exit.
    pub async fn stop(&mut self, members: &[usize], signal: Signal) -> Vec<ExitStatus> {
        self.signal(members, signal);
        let mut statuses = Vec::new();
        for &member in members {
            statuses.push(self.process(member).ended().await);
            self.members[member] = None;
        }
        statuses
    }

    /// Kills a member if it is still running. Unlike [`Self::kill`], it also accepts a member that has exited or never
    /// started.
    pub fn discard(&mut self, member: usize) {
        self.members[member] = None;
    }

    pub async fn kill(&mut self, members: &[usize]) {
        self.stop(members, Signal::KILL).await;
    }

    pub async fn client(&self, member: usize) -> Client {
        self.client_with(member, &Tls::default()).await
    }

    pub async fn client_with(&self, member: usize, tls: &Tls) -> Client {
        Client(client::kv(self.channel(member, tls).await))
    }

    pub async fn channel(&self, member: usize, tls: &Tls) -> Channel {
        let connect = async || client::connect(&self.endpoint(member), tls).await.ok();
        eventually("the client port is open", connect).await
    }

    /// TLS settings with the CA and the client certificate that `init` wrote.
    pub fn client_tls(&self) -> Tls {
        let file = |name| Some(self.path(name));
        Tls { ca: file("ca.pem"), cert: file("client.pem"), key: file("client-key.pem") }
    }

    /// Waits until every running member serves a linearizable read.
    pub async fn until_serving(&self) {
        for member in self.running() {
            self.read(member, "ready").await;
        }
    }

    /// Scrapes the value of one series, which is named as in `/metrics`, labels included. Returns `None` if the member
    /// does not answer or lacks the series.
    pub fn metric(&self, member: usize, series: &str) -> Option<f64> {
        let (_, page) = http(&self.metrics_endpoint(member), "/metrics", "")?;
        page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// The sum of one series over the running members.
    pub fn total(&self, series: &str) -> f64 {
        self.running().into_iter().map(|member| self.metric(member, series).expect(series)).sum()
    }

    pub fn all_but(&self, member: usize) -> Vec<usize> {
        self.all().filter(|other| *other != member).collect()
    }

    /// Waits until every running member has a link to each of its peers.
    pub async fn until_meshed(&self) {
        until("every link is up", async || self.total("epiraft_unreachable_peers") == 0.0).await;
    }

    /// Waits until exactly one running member leads.
    pub async fn leader(&self) -> usize {
        let leads = |member: &usize| self.metric(*member, "epiraft_is_leader") == Some(1.0);
        eventually("there is one leader", async || {
            match self.running().into_iter().filter(leads).collect::<Vec<_>>()[..] {
                [leader] => Some(leader),
                _ => None,
            }
        })
        .await
    }
}
