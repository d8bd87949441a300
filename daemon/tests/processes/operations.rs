//! A member under a supervisor: the notify protocol, reloads, logs, and warnings about its surroundings.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use protocol::Mode;
use rustix::process::Signal;
use tokio::net::UdpSocket;

use crate::harness::{CLIENT_PORT, Cluster, PEER_PORT, Process, epiraft, fails, succeeds, until};

/// Runs one member as systemd would, and collects its `sd_notify` messages.
struct Supervisor {
    member: Process,
    socket: UnixDatagram,
    received: String,
}

impl Supervisor {
    fn start(cluster: &Cluster, member: usize) -> Self {
        let path = cluster.path("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_nonblocking(true).unwrap();
        let run = cluster.run_command(member);
        // The shell sets `WATCHDOG_PID` to its own process id, which the member inherits through `exec`.
        let mut command = std::process::Command::new("sh");
        command.args(["-c", r#"WATCHDOG_PID=$$ exec "$@""#, "sh"]).arg(run.get_program()).args(run.get_args());
        command.env("NOTIFY_SOCKET", path).env("WATCHDOG_USEC", "400000");
        Self { member: Process::start(&mut command, &cluster.path("supervised.log")), socket, received: String::new() }
    }

    async fn until_received(&mut self, message: &str, times: usize) {
        until(&format!("{message} is sent {times} times"), async || {
            let mut buffer = [0; 4096];
            while let Ok(length) = self.socket.recv(&mut buffer) {
                self.received += &String::from_utf8_lossy(&buffer[..length]);
            }
            self.received.matches(message).count() >= times
        })
        .await;
    }
}

#[tokio::test]
async fn the_first_of_three_is_ready_without_a_quorum_and_reports_reloads_and_its_stop() {
    let cluster = Cluster::of(3, Mode::default()).init().await;
    let mut supervisor = Supervisor::start(&cluster, 0);
    supervisor.until_received("READY=1", 1).await;
    assert_eq!(cluster.metric(0, "epiraft_has_leader"), Some(0.0));
    supervisor.until_received("WATCHDOG=1", 3).await;

    cluster.edit_config(0, "[replication]", "[limits]\nmax_watches = 9\n[replication]\nfanout = 2");
    supervisor.member.signal(Signal::HUP);
    supervisor.until_received("RELOADING=1", 1).await;
    supervisor.until_received("READY=1", 2).await;
    let notice = "need a restart: limits.max_watches, replication.fanout\n";
    until("the settings are named", async || supervisor.member.output().contains(notice)).await;

    fs::write(cluster.path("n0/member.pem"), "half a file").unwrap();
    supervisor.member.signal(Signal::HUP);
    supervisor.until_received("the last reload failed", 1).await;
    assert_eq!(cluster.client(0).await.get_serializable("key").await.unwrap(), None);

    supervisor.member.signal(Signal::TERM);
    supervisor.until_received("STOPPING=1", 1).await;
    assert!(supervisor.member.ended().await.success());
}

#[tokio::test]
async fn a_long_replay_extends_the_timeout() {
    let mut cluster = Cluster::of(1, Mode::default()).start().await;
    cluster.kill(&[0]).await;
    // Reading a named pipe that has no writer blocks, which imitates a slow disk.
    let identity = cluster.data(0).join("identity");
    fs::remove_file(&identity).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &identity, rustix::fs::Mode::RWXU).unwrap();
    let mut supervisor = Supervisor::start(&cluster, 0);
    supervisor.until_received("EXTEND_TIMEOUT_USEC=", 3).await;
    assert!(
        !supervisor.received.contains("READY") && !supervisor.received.contains("WATCHDOG"),
        "{}",
        supervisor.received
    );
}

#[tokio::test]
async fn a_new_member_restarts_itself_without_notifying_a_stop_or_warning() {
    let mut cluster = Cluster::of(2, Mode::default()).start().await;
    // The name `a` sorts first, so the member id that it derives from its peer list differs from the id that the
    // cluster assigns. That makes the new member restart itself.
    let host = cluster.subnet.host(2);
    succeeds(cluster.ask(0, &["member", "add", &format!("a={host}"), "--out"]).arg(cluster.path(""))).await;
    fs::rename(cluster.path("a"), cluster.path("n2")).unwrap();
    let mut supervisor = Supervisor::start(&cluster, 2);
    supervisor.until_received("READY=1", 2).await;
    cluster.until_voting(2).await;
    supervisor.until_received("WATCHDOG=1", supervisor.received.matches("WATCHDOG=1").count() + 20).await;
    assert!(!supervisor.received.contains("STOPPING"));
    // Ignore the warnings about UDP buffers and round trips, which depend on the machine.
    let is_unexpected =
        |line: &&str| line.contains("WARN") && !line.contains("UDP receive") && !line.contains("round trip");
    for log in [supervisor.member.output(), cluster.process(0).output(), cluster.process(1).output()] {
        assert_eq!(log.lines().find(is_unexpected), None);
    }
}

#[tokio::test]
async fn a_stuck_actor_does_not_answer_the_watchdogs_ping() {
    let cluster = Cluster::of(1, Mode::default()).init().await;
    let listen = SocketAddr::from((cluster.subnet.host(0), PEER_PORT));
    let [ca, cert, key] = ["ca.pem", "n0/member.pem", "n0/member-key.pem"].map(|file| cluster.path(file));
    // The actors run until the test process ends, and would abort it if their folder were removed. So the folder is not
    // a temporary one.
    let data_dir = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("pinged");
    let _ = fs::remove_dir_all(&data_dir);
    let options = actors::Options {
        name: "n0".to_owned(),
        cluster: 1,
        data_dir,
        listen,
        credentials: net::Credentials::load(&ca, &cert, &key).unwrap(),
        peers: vec![protocol::Member::new("n0", &listen.to_string())],
        origin: protocol::Origin::Init,
        store: Default::default(),
        write_served_marker: Box::new(|| ()),
        max_level: protocol::Level::NEWEST,
        client_url: String::new(),
        settings: protocol::Settings::new(Mode::default(), protocol::Profile::Lan),
        metrics: metrics::Metrics::new(),
    };
    let (started, node) = tokio::sync::oneshot::channel();
    let (stall, mut stalls) = tokio::sync::mpsc::channel::<std::sync::mpsc::Receiver<()>>(1);
    let (stalled, is_stalled) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        actix_rt::System::new().block_on(async {
            started.send(actors::start(options).unwrap()).ok().unwrap();
            let release = stalls.recv().await.unwrap();
            stalled.send(()).unwrap();
            release.recv().unwrap();
            // Actors may not end before their process does.
            std::future::pending::<()>().await;
        })
    });
    let node = node.await.unwrap();
    let answers = async |patience| tokio::time::timeout(Duration::from_millis(patience), node.ping()).await.is_ok();
    assert!(answers(60_000).await);
    let (release, held) = std::sync::mpsc::channel();
    stall.send(held).await.unwrap();
    is_stalled.await.unwrap();
    assert!(!answers(300).await);
    release.send(()).unwrap();
    assert!(answers(60_000).await);
}

#[tokio::test]
async fn requests_are_served_while_nothing_reads_the_log() {
    let cluster = Cluster::of(1, Mode::default()).init().await;
    let (_unread, full) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&full, true).unwrap();
    while rustix::io::write(&full, &[b'\n'; 4096]).is_ok() {}
    rustix::io::ioctl_fionbio(&full, false).unwrap();
    let mut command = cluster.run_command(0);
    command.stdout(full.try_clone().unwrap());
    let mut member = command.args(["--log", "trace"]).stdin(Stdio::piped()).stderr(full).spawn().unwrap();
    cluster.until_counted(0, "epiraft_is_leader", 1.0).await;
    let mut client = cluster.client(0).await;
    // At level `trace` each put logs dozens of lines, so these puts overflow the log queue.
    for number in 0..300 {
        let put = tokio::time::timeout(Duration::from_secs(30), client.put("key", "value")).await;
        put.unwrap_or_else(|_| panic!("request {number} hangs")).unwrap();
    }
    drop(member.stdin.take());
    until("it stops", async || member.try_wait().unwrap().is_some()).await;
    assert!(member.wait().unwrap().success());
}

#[tokio::test]
async fn logs_can_be_json_or_carry_the_journals_priorities() {
    let cluster = Cluster::of(1, Mode::default()).init().await;
    let log = async |format| succeeds(cluster.run_command(0).args(["--log-format", format])).await;
    let lines: Vec<serde_json::Value> = log("json").await.lines().map(|line| line.parse().unwrap()).collect();
    assert!(lines.iter().any(|line| line["level"] == "INFO" && line["name"] == "n0"), "{lines:?}");
    assert!(log("journal").await.lines().any(|line| line.starts_with("<6>starting epiraft")));
}

/// Runs a UDP proxy at a member's public address. It forwards datagrams between the member and its only peer, each
/// after a delay of `each_way`.
async fn delay(public: SocketAddr, member: SocketAddr, each_way: Duration) {
    let socket = Arc::new(UdpSocket::bind(public).await.unwrap());
    let (mut buffer, mut peer) = (vec![0; 65_536], member);
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        let to = if from == member { peer } else { member };
        peer = if from == member { peer } else { from };
        let (socket, datagram) = (socket.clone(), buffer[..length].to_vec());
        tokio::spawn(async move {
            tokio::time::sleep(each_way).await;
            socket.send_to(&datagram, to).await
        });
    }
}

#[tokio::test]
async fn a_timer_too_short_for_the_round_trip_is_named_once() {
    let mut cluster = Cluster::of(2, Mode::default()).with("replication", r#"election_timeout = "500ms""#).init().await;
    for member in cluster.all() {
        let [public, own] = [PEER_PORT, PEER_PORT + 10].map(|port| (cluster.subnet.host(member), port).into());
        cluster.edit_config(member, &format!("peer = \"{public}"), &format!("peer = \"{own}"));
        tokio::spawn(delay(public, own, Duration::from_millis(60)));
        cluster.start(member);
    }
    let warning = "too long for `election_timeout` (500ms)";
    until("it warns", async || cluster.process(0).output().contains(warning)).await;
    cluster.kill(&[1]).await;
    cluster.start(1);
    until("a new link is measured", async || cluster.process(1).output().contains(warning)).await;
    cluster.until_serving().await;
    assert_eq!(cluster.process(0).output().matches(warning).count(), 1);
}

#[tokio::test]
async fn check_config_names_the_line_and_a_remedy() {
    let cluster = Cluster::of(3, Mode::default()).init().await;
    let check = |member| {
        let mut command = epiraft();
        command.args(["check-config", "--ports"]).arg(cluster.config(member));
        command
    };
    assert!(succeeds(&mut check(0)).await.ends_with("OK\n"));
    assert!(!cluster.data(0).exists());
    let _squatter = TcpListener::bind((cluster.subnet.host(0), CLIENT_PORT)).unwrap();
    fails(&mut check(0), 1, "line 7: cannot listen on TCP").await;
    fails(&mut check(0), 1, "stop the program that has the port").await;
    cluster.edit_config(1, r#""member"#, r#""../n0/member"#);
    fails(&mut check(1), 78, "urn:epiraft:member:n1").await;
    fs::remove_file(cluster.path("n2/member-key.pem")).unwrap();
    fails(&mut check(2), 78, "line 13: cannot read").await;
}

#[tokio::test]
async fn the_example_config_is_valid_and_its_comments_show_the_defaults() {
    let folder = tempfile::tempdir().unwrap();
    succeeds(epiraft().args(["init", "n1=127.0.0.1", "--out"]).arg(folder.path())).await;
    let example = include_str!("../../../systemd/package/epiraft.toml");
    let mut reports = Vec::new();
    for text in [example.to_owned(), example.replace("\n# ", "\n## ").replace("\n#", "\n")] {
        let path = folder.path().join("n1/epiraft.toml");
        fs::write(&path, text).unwrap();
        reports.push(succeeds(epiraft().arg("check-config").arg(path)).await);
    }
    assert_eq!(reports[0], reports[1]);
}
