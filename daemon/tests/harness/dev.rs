//! A running `epiraft dev`.

use tempfile::TempDir;

use super::*;

pub struct Dev {
    pub process: Process,
    /// The client and metrics addresses of the first member.
    pub client: String,
    pub metrics: String,
    /// The folder that `epiraft dev` gets as `TMPDIR`.
    pub temporary: TempDir,
    _logs: TempDir,
}

impl Dev {
    pub fn command(host: Ipv4Addr) -> Command {
        let mut command = epiraft();
        command.args(["dev".to_owned(), format!("--host={host}"), format!("--port={CLIENT_PORT}")]);
        command
    }

    /// Starts `epiraft dev`, and waits until it prints that the cluster is ready.
    pub async fn start(host: Ipv4Addr, arguments: &[&str]) -> Self {
        let (temporary, logs) = (TempDir::new().unwrap(), TempDir::new().unwrap());
        let mut command = Self::command(host);
        let mut process =
            Process::start(command.args(arguments).env("TMPDIR", temporary.path()), &logs.path().join("dev"));
        until("dev is ready", async || {
            assert_eq!(process.status(), None, "{}", process.output());
            process.output().contains("Ctrl-C stops")
        })
        .await;
        let (client, metrics) = (format!("{host}:{CLIENT_PORT}"), format!("{host}:{METRICS_PORT}"));
        Self { process, client, metrics, temporary, _logs: logs }
    }

    /// Returns the members' process ids, as `epiraft dev` printed them.
    pub fn members(&self) -> Vec<i32> {
        self.process.output().lines().filter_map(|line| line.split_once("  pid ")?.1.parse().ok()).collect()
    }

    /// Builds a client command whose endpoint is the first member.
    pub fn epiraft(&self, arguments: &[&str]) -> Command {
        let mut command = epiraft();
        command.args(arguments).args(["--endpoints", &self.client]);
        command
    }
}
