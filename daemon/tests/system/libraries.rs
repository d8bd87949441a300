//! The Python and npm clients for etcd, each running a script from the folder `clients`.

use crate::harness::auth::password;
use crate::harness::{Cluster, Dev, Process, Subnet, succeeds};
use crate::tool;

fn path_of(script: &str) -> String {
    format!("{}/tests/system/clients/{script}", env!("CARGO_MANIFEST_DIR"))
}

async fn passes(interpreter: &str, script: &str) {
    let dev = Dev::start(Subnet::fresh().host(0), &["--nodes=3"]).await;
    let output = succeeds(tool(interpreter).args([&path_of(script), &dev.client])).await;
    assert!(output.contains("passed\n"), "{output}");
}

#[tokio::test]
async fn the_python_client_puts_watches_leases_and_locks() {
    // Another Python on the path would not see Debian's packages.
    passes("/usr/bin/python3", "round.py").await;
}

#[tokio::test]
async fn the_npm_client_puts_watches_leases_and_locks() {
    passes("node", "round.js").await;
}

/// Runs a script that logs in, and has it work before and after the lifetime of its token.
async fn outlives_its_token(interpreter: &str, script: &str, setting: &str) {
    let cluster = Cluster::with_passwords_over_tls(setting, "app/").await;
    let mut command = tool(interpreter);
    command
        .args([path_of(script), cluster.endpoint(0)])
        .arg(cluster.path("ca.pem"))
        .env("CLIENT_PASSWORD", password("app"));
    let mut client = Process::start(&mut command, &cluster.path("client.log"));
    client.prints("ready\n").await;
    cluster.until_tokens_expire(0, &cluster.server_only_tls()).await;
    client.write_line("expired");
    client.prints("passed\n").await;
}

#[tokio::test]
async fn the_npm_client_logs_in_again_by_itself() {
    outlives_its_token("node", "login.js", "extend_tokens = false").await;
}

#[tokio::test]
async fn the_python_client_never_logs_in_again_and_lives_on_extended_tokens() {
    outlives_its_token("/usr/bin/python3", "login.py", "extend_tokens = true").await;
}

#[tokio::test]
async fn the_python_client_keeps_its_token_alive_by_use_with_the_default_settings() {
    outlives_its_token("/usr/bin/python3", "login.py", "").await;
}
