//! The package, the unit's sandbox, an operator's own certificates, and an address that comes up late.

use std::fs;
use std::path::Path;

use protocol::Mode;

use crate::harness::folders::served_markers;
use crate::harness::{BINARY, Cluster, Process, succeeds, until};
use crate::namespace::isolated;
use crate::{curl, tool};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

#[tokio::test]
async fn the_units_exposure_is_at_most_two() {
    let mut command = tool("systemd-analyze");
    succeeds(command.args([
        "security",
        "--offline=true",
        "--threshold=20",
        &format!("{SOURCE}/systemd/epiraft.service"),
    ]))
    .await;
}

#[test]
fn the_packages_binary_runs_the_cluster_of_the_deploy_page() {
    isolated(async |_| {
        let folder = tempfile::tempdir().unwrap();
        let mut build = tool(&format!("{SOURCE}/systemd/package/build-deb"));
        let built = succeeds(build.args(["--binary", BINARY, "--out"]).arg(folder.path())).await;
        succeeds(tool("dpkg-deb").args(["--extract", built.lines().last().unwrap()]).arg(folder.path())).await;
        for file in [
            "lib/systemd/system/epiraft.service",
            "usr/lib/sysctl.d/30-epiraft.conf",
            "usr/share/doc/epiraft/examples/epiraft.toml",
            "usr/share/man/man1/epiraft.1.gz",
            "usr/share/man/man1/epiraft-cert-renew.1.gz",
            "usr/share/bash-completion/completions/epiraft",
        ] {
            assert!(fs::metadata(folder.path().join(file)).expect(file).len() > 0, "{file}");
        }

        let shell = |script: &str| {
            let mut command = tool("sh");
            command.args(["-ec", &format!("PATH=$PWD/usr/bin:$PATH\n{script}")]).current_dir(folder.path());
            command
        };
        let page = fs::read_to_string(Path::new(SOURCE).join("docs/operate/deploy.md")).unwrap();
        let block = |start| {
            page.split("```").filter_map(|text| text.strip_prefix("sh\n")).find(|text| text.starts_with(start)).unwrap()
        };
        succeeds(&mut shell(block("epiraft init"))).await;
        let mut members = Vec::new();
        for number in 1..=3 {
            succeeds(tool("ip").args(["address", "add", &format!("10.0.0.{number}/32"), "dev", "lo"])).await;
            let mut run = shell(&format!("exec epiraft run --stop-with-stdin --config cluster/n{number}/epiraft.toml"));
            members.push(Process::start(&mut run, &folder.path().join(format!("n{number}.log"))));
        }
        until("all vote", async || members.iter().all(|member| member.output().contains("has its vote"))).await;
        assert!(succeeds(&mut shell(block("export"))).await.ends_with("greeting\nhello\n"));
    });
}

#[test]
fn the_served_marker_goes_beside_the_data_if_the_config_folder_is_read_only() {
    isolated(async |namespace| {
        let mut cluster = Cluster::of(1, Mode::default()).init().await;
        let state = cluster.path("state");
        cluster.edit_config(0, r#"data_dir = "data""#, r#"data_dir = "../state/data""#);
        namespace.make_read_only(&cluster.home(0)).await;
        cluster.start(0);
        cluster.until_serving().await;
        cluster.client(0).await.put("key", "value").await.unwrap();
        cluster.kill(&[0]).await;

        fs::remove_dir_all(state.join("data")).unwrap();
        cluster.start(0);
        cluster.stays_leaderless(&[0]).await;
        assert_eq!(served_markers(&state).len(), 1);
        namespace.unmount(&cluster.home(0)).await;
    });
}

#[test]
fn a_listen_address_that_is_not_up_yet_is_retried() {
    isolated(async |_| {
        let mut cluster = Cluster::of(1, Mode::default()).init().await;
        cluster.edit_config(0, &format!("metrics = \"{}", cluster.subnet.host(0)), "metrics = \"10.0.0.1");
        cluster.start(0);
        until("it waits", async || cluster.process(0).output().contains("waiting for 10.0.0.1")).await;
        succeeds(tool("ip").args(["address", "add", "10.0.0.1/32", "dev", "lo"])).await;
        cluster.until_serving().await;
    });
}

#[tokio::test]
async fn rsa_certificates_from_openssl_work() {
    let mut cluster = Cluster::of(2, Mode::default()).with("tls", "insecure_clients = false").init().await;
    let make = async |stem: &str, options: &str| {
        let line = format!("req -x509 -newkey rsa:2048 -nodes -keyout {stem}-key.pem -out {stem}.pem {options}");
        succeeds(tool("openssl").args(line.split(' ')).current_dir(cluster.path(""))).await;
    };
    let leaf = "-CA ca.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE";
    make("ca", "-subj /O=Example/CN=Root").await;
    make("client", &format!("-subj /CN=app {leaf}")).await;
    for member in cluster.all() {
        let names = format!("subjectAltName=URI:urn:epiraft:member:n{member},IP:{}", cluster.subnet.host(member));
        make(&format!("n{member}/member"), &format!("-subj /CN=n{member} {leaf} -addext {names}")).await;
        fs::copy(cluster.path("ca.pem"), cluster.path(&format!("n{member}/ca.pem"))).unwrap();
    }
    cluster.all().for_each(|member| cluster.start(member));
    let mut client = cluster.client_with(1, &cluster.client_tls()).await;
    until("it serves", async || client.put("key", "tea").await.is_ok()).await;
    let mut read = curl(&format!("https://{}/v3/kv/range", cluster.endpoint(0)));
    read.args(["--cacert", "ca.pem", "--cert", "client.pem", "--key", "client-key.pem", "-d", r#"{"key": "a2V5"}"#]);
    assert!(succeeds(read.current_dir(cluster.path(""))).await.contains("dGVh"));
}
