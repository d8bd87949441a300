//! What `init` writes, and how `init` and `run` answer mistakes.

use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;

use protocol::Mode;

use crate::harness::{CLIENT_PORT, Cluster, PEER_PORT, epiraft, fails, succeeds};

const BAD_CONFIG: i32 = 78;

#[tokio::test]
async fn init_keeps_keys_private_and_never_overwrites() {
    let cluster = Cluster::of(2, Mode::default()).init().await;
    for key in ["ca-key.pem", "client-key.pem", "n0/member-key.pem", "n1/member-key.pem"] {
        assert_eq!(fs::metadata(cluster.path(key)).unwrap().permissions().mode() & 0o777, 0o600, "{key}");
    }
    let mut names: Vec<_> = fs::read_dir(cluster.path("n0")).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["ca.pem", "epiraft.toml", "member-key.pem", "member.pem"]);

    let key = fs::read(cluster.path("ca-key.pem")).unwrap();
    fs::remove_file(cluster.path("ca.pem")).unwrap();
    fails(epiraft().args(["init", "other=127.0.0.1", "--out"]).arg(cluster.path("")), 1, "exists already").await;
    assert_eq!(fs::read(cluster.path("ca-key.pem")).unwrap(), key);
    assert!(!cluster.path("other").exists() && !cluster.path("ca.pem").exists());
}

#[tokio::test]
async fn init_takes_host_names_and_ipv6_and_explains_certificates() {
    let folder = tempfile::tempdir().unwrap();
    let members = ["são-1=DB1.example.net", "n2=2001:db8::2", "n3=[2001:db8::3]"];
    let advice = succeeds(epiraft().args(["init", "--profile", "WAN", "--out"]).arg(folder.path()).args(members)).await;
    assert!(advice.contains("--endpoints db1.example.net:2379 --cacert"), "{advice}");
    let text = fs::read_to_string(folder.path().join("são-1/epiraft.toml")).unwrap();
    for expected in [r#"client = "db1.example.net:2379""#, r#"address = "[2001:db8::2]:2380""#, r#"profile = "wan""#] {
        assert!(text.contains(expected), "{text}");
    }
}

#[tokio::test]
async fn init_writes_zones_and_priorities_into_every_file() {
    let builder = Cluster::of(3, Mode::default()).option(r#"--zone=n0,n1=São "Paulo""#);
    let cluster = builder.option("--priority=n0=200").option("--priority=n2=never").init().await;
    for member in cluster.all() {
        let file: toml::Table = fs::read_to_string(cluster.config(member)).unwrap().parse().unwrap();
        let column = |key| [0, 1, 2].map(|row| file["peers"][row].get(key).cloned());
        assert_eq!(column("zone"), [Some(r#"São "Paulo""#.into()), Some(r#"São "Paulo""#.into()), None]);
        assert_eq!(column("priority"), [Some(200.into()), None, Some("never".into())]);
    }
}

#[tokio::test]
async fn init_names_a_mistake_and_writes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    for (arguments, code, complaint) in [
        ("n1", 1, "NAME=HOST"),
        ("n1=", 1, "not an address"),
        ("n1=10.0.0.1:2380", 1, "--peer-port"),
        ("n1=0.0.0.0", 1, "cannot reach"),
        ("../n1=10.0.0.1", 1, "cannot name a member"),
        ("ca.pem=10.0.0.1", 1, "cannot name a member"),
        ("n1=10.0.0.1 N1=10.0.0.2", 1, "listed twice"),
        ("n1=10.0.0.1 n2=10.0.0.1", 1, "the same address"),
        ("n1=127.0.0.1 --zone lisbon", 1, "n1,n2=VALUE"),
        ("n1=127.0.0.1 --zone n1=", 1, "n1,n2=VALUE"),
        ("n1=127.0.0.1 --zone n2=lisbon", 1, "no member is named `n2`"),
        ("n1=127.0.0.1 --zone n1=lisbon --zone n1=porto", 1, "two values"),
        ("n1=127.0.0.1 --priority n1=256", 1, "not a priority"),
        ("n1=127.0.0.1 --priority n1=never", 1, "none could lead"),
        ("n1=10.0.0.1 --mode paxos", 2, "gossip-commit"),
    ] {
        fails(epiraft().args(["init", "--out"]).arg(folder.path()).args(arguments.split(' ')), code, complaint).await;
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0, "{arguments}");
    }
}

#[tokio::test]
async fn run_names_a_bad_file_with_an_exit_code_of_its_own() {
    let cluster = Cluster::of(4, Mode::default()).init().await;
    fs::remove_file(cluster.config(0)).unwrap();
    fails(&mut cluster.run_command(0), BAD_CONFIG, "n0/epiraft.toml: cannot read").await;
    fails(&mut cluster.run_command(0), BAD_CONFIG, "; check the path").await;
    cluster.edit_config(1, "data_dir", "datadir");
    fails(&mut cluster.run_command(1), BAD_CONFIG, "line 3: unknown field `datadir`").await;
    cluster.edit_config(2, r#""member"#, r#""../n1/member"#);
    fails(&mut cluster.run_command(2), BAD_CONFIG, "is not the certificate of `n2`").await;
    fs::remove_file(cluster.path("n3/member-key.pem")).unwrap();
    fails(&mut cluster.run_command(3), BAD_CONFIG, "n3/member-key.pem").await;
    assert!(cluster.all().all(|member| !cluster.path(&format!("n{member}/data")).exists()));
}

#[tokio::test]
async fn run_names_a_busy_port() {
    let cluster = Cluster::of(2, Mode::default()).init().await;
    let tcp = TcpListener::bind((cluster.subnet.host(0), CLIENT_PORT)).unwrap();
    fails(&mut cluster.run_command(0), 1, &format!("TCP {}", tcp.local_addr().unwrap())).await;
    let udp = UdpSocket::bind((cluster.subnet.host(1), PEER_PORT)).unwrap();
    fails(&mut cluster.run_command(1), 1, &format!("UDP {}", udp.local_addr().unwrap())).await;
}

#[tokio::test]
async fn a_data_folder_in_use_is_refused_and_its_owner_is_undisturbed() {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let mut client = cluster.client(0).await;
    client.put("key", "value").await.unwrap();
    fails(&mut cluster.run_command(0), 65, cluster.path("n0/data").to_str().unwrap()).await;
    assert_eq!(client.put("key", "next").await.unwrap(), (3, Some("value".to_owned())));
}

#[tokio::test]
async fn a_data_folder_of_another_cluster_is_refused() {
    let mut owner = Cluster::of(1, Mode::default()).start().await;
    owner.kill(&[0]).await;
    let other = Cluster::of(1, Mode::default()).init().await;
    for complaint in ["another cluster's data: it belongs to", "After a restore"] {
        fails(other.run_command(0).arg("--data-dir").arg(owner.path("n0/data")), 65, complaint).await;
    }
    owner.start(0);
    owner.until_serving().await;
}
