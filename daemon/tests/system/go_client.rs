//! etcd's own Go client, as Debian packages it, while members stop and start.

use std::sync::LazyLock;

use api::client::Tls;
use protocol::Mode;
use rustix::process::Signal;

use crate::harness::auth::{SHORT_TOKENS, password};
use crate::harness::{Cluster, Process, until};
use crate::tool;

/// Debian's Go sources, either installed or as `.ci/run` unpacks them.
const SOURCES: &str =
    concat!("/usr/share/gocode:", env!("CARGO_MANIFEST_DIR"), "/../target/go-sources/usr/share/gocode");

/// The path of the Go program, which the first test that needs it builds for all.
static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    let (binary, mut build) = (format!("{}/go-client", env!("CARGO_TARGET_TMPDIR")), tool("go"));
    // Without modules Go reads Debian's sources, and fetches nothing. Its cache is in the home folder.
    build.env("GO111MODULE", "off").env("GOPATH", SOURCES);
    build.envs(std::env::var_os("HOME").map(|home| ("HOME", home)));
    build.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/clients/go"));
    // With an empty cache this may take longer than the harness would wait.
    let built = build.args(["build", "-buildvcs=false", "-o", &binary]).output().expect("cannot run go");
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    binary
});

/// A running Go program from the folder `clients`. It exits at its first failure.
struct Program(Process);

impl Program {
    async fn start(name: &str, cluster: &Cluster, members: &[usize]) -> Self {
        Self::start_as(None, name, cluster, members).await
    }

    async fn start_as(user: Option<&str>, name: &str, cluster: &Cluster, members: &[usize]) -> Self {
        let mut command = tool(&PROGRAM);
        if let Some(user) = user {
            command.env("CLIENT_USER", user).env("CLIENT_PASSWORD", password(user));
        }
        command.arg(name).args(members.iter().map(|member| cluster.endpoint(*member)));
        Self(Process::start(&mut command, &cluster.path("go.log")))
    }

    /// Tells the program to check that all of its work still makes progress, and waits until it reports success.
    async fn goes_on(&mut self, when: &str) {
        self.0.write_line(when);
        until(&format!("the client goes on {when}"), async || {
            assert_eq!(self.0.status(), None, "the client failed {when}");
            self.0.output().contains(&format!("passed {when}\n"))
        })
        .await;
    }
}

async fn restart(cluster: &mut Cluster, member: usize) {
    assert!(cluster.stop(&[member], Signal::TERM).await[0].success());
    cluster.start(member);
    cluster.until_serving().await;
}

#[tokio::test]
#[ignore = "needs the CPU to itself"]
async fn one_client_keeps_20000_leases_through_a_restart_of_its_member_and_a_kill_of_the_leader() {
    // The client's member never leads, so that the kill leaves it an endpoint.
    let mut cluster = Cluster::of(3, Mode::default()).option("--priority=n0=never").start_voting().await;
    let mut program = Program::start("leases", &cluster, &[0]).await;
    program.goes_on("at first").await;
    restart(&mut cluster, 0).await;
    program.goes_on("after a restart of its member").await;
    cluster.kill(&[cluster.leader().await]).await;
    program.goes_on("after a kill of the leader").await;
}

#[tokio::test]
async fn a_rolling_restart_fails_none_of_a_clients_writes() {
    let mut cluster = Cluster::of(3, Mode::default()).start_voting().await;
    let mut program = Program::start("writes", &cluster, &[0, 1, 2]).await;
    program.goes_on("at first").await;
    // A member that leads hands over when it stops, so each round restarts a leader at least once.
    for (step, member) in cluster.all().chain(cluster.all()).enumerate() {
        restart(&mut cluster, member).await;
        program.goes_on(&format!("after restart {step}")).await;
    }
}

#[tokio::test]
async fn a_client_with_a_password_logs_in_again_by_itself() {
    let builder = Cluster::of(3, Mode::default()).with("auth", SHORT_TOKENS).option("--priority=n0=never");
    let mut cluster = builder.start_voting().await;
    cluster.enable_auth("go/").await;
    let mut program = Program::start_as(Some("app"), "session", &cluster, &[0]).await;
    program.goes_on("at first").await;
    cluster.until_tokens_expire(0, &Tls::default()).await;
    program.goes_on("after its token has expired").await;
    cluster.until_tokens_expire(0, &Tls::default()).await;
    assert!(cluster.stop(&[0], Signal::TERM).await[0].success());
    cluster.start(0);
    program.goes_on("after a restart of its member").await;
}
