//! etcdctl with authentication on, and our own prompts at a terminal.

use api::client::Tls;
use protocol::Mode;

use crate::harness::auth::{SHORT_TOKENS, by, password, until_ready_for_users};
use crate::harness::{BINARY, Cluster, Process, fails, succeeds, until};
use crate::{etcdctl, tool};

#[tokio::test]
async fn etcdctl_manages_users_and_outlives_its_token() {
    let cluster = &Cluster::of(1, Mode::default()).with("auth", SHORT_TOKENS).start().await;
    until_ready_for_users(|line| cluster.command(line)).await;
    let command = |user: &str, line: &str| {
        let mut command = etcdctl(&cluster.endpoint(0));
        // By default etcdctl allows 2 s for a login. Several logins at once can take longer on a busy machine.
        command.args(["--dial-timeout=30s", "--command-timeout=30s"]);
        command.arg(format!("--user={user}:{}", password(user))).args(line.split(' '));
        command
    };
    let run = async |user, line| succeeds(&mut command(user, line)).await;
    for user in ["root", "app"] {
        succeeds(command("root", "user add").arg(format!("{user}:{}", password(user)))).await;
    }
    for line in ["auth enable", "role add worker", "role grant-permission worker readwrite app/ --prefix"] {
        run("root", line).await;
    }
    run("root", "user grant-role app worker").await;
    assert!(run("root", "role get worker").await.contains("[app/, app0) (prefix app/)"));
    assert!(run("app", "endpoint health").await.contains("is healthy"));
    fails(&mut command("app", "put other tea"), 1, "permission denied").await;
    fails(&mut command("stranger", "get app/key"), 2, "authentication failed").await;

    // After the token expires, the watch stays open. Releasing the lock is a write, so etcdctl must log in again for
    // it.
    let start = |name, line| Process::start(&mut command("app", line), &cluster.path(name));
    let mut watch = start("watch", "watch app/key --rev=1");
    let mut holder = start("holder", "lock app/door");
    holder.prints("app/door/").await;
    let mut ours = Process::start(&mut by("app", cluster.command("lock app/door -- head -n1")), &cluster.path("ours"));
    let queued = async |count| run("app", "get app/door/ --prefix").await.matches("app/door/").count() == count;
    until("both are in line", async || queued(2).await).await;
    ours.write_line("first line");
    cluster.until_tokens_expire(0, &Tls::default()).await;
    run("app", "put app/key tea").await;
    watch.prints("tea").await;
    assert_eq!(ours.output(), "");
    holder.signal(rustix::process::Signal::INT);
    assert!(holder.ended().await.success() && ours.ended().await.success());
    assert!(holder.output().contains("invalid auth token"), "{}", holder.output());
    assert_eq!(ours.output(), "first line\n");
    run("root", "auth disable").await;
}

#[tokio::test]
async fn etcdctl_waits_for_our_lock() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    let mut ours =
        Process::start(cluster.command("lock door -- sh -c").arg("echo held; read a"), &cluster.path("ours"));
    ours.prints("held").await;
    let mut theirs = Process::start(etcdctl(&cluster.endpoint(0)).args(["lock", "door"]), &cluster.path("theirs"));
    let queue = async || succeeds(&mut cluster.command("get door/ --prefix --keys-only")).await;
    until("both are in line", async || queue().await.lines().count() == 2).await;
    assert_eq!(theirs.output(), "");
    ours.write_line("done");
    theirs.prints("door/").await;
}

#[tokio::test]
async fn a_terminal_is_asked_once_for_the_password_and_twice_for_a_new_one_and_shows_neither() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    cluster.enable_auth("app/").await;
    for (repeated, outcome) in [("mistyped", "the two passwords differ"), (&password("ann")[..], "Added the user ann")]
    {
        let line = format!("tty; exec '{BINARY}' user add ann --user root --endpoints {}", cluster.endpoint(0));
        let log = cluster.path(repeated);
        let mut terminal = Process::start(tool("script").args(["--quiet", "--command", &line, "/dev/null"]), &log);
        let answers = [&password("root"), &password("ann"), repeated];
        for (question, answer) in
            ["Password of root: ", "New password of ann: ", "Once more: "].into_iter().zip(answers)
        {
            terminal.prints(question).await;
            let device = terminal.output().lines().next().unwrap().to_owned();
            let is_silent = async || {
                succeeds(tool("stty").args(["--file", &device])).await.split_whitespace().any(|flag| flag == "-echo")
            };
            until("the echo is off", is_silent).await;
            terminal.write_line(answer);
        }
        terminal.prints(outcome).await;
        assert!(!terminal.output().contains("sesame"), "{}", terminal.output());
    }
    succeeds(&mut by("ann", cluster.command("user get ann"))).await;
}
