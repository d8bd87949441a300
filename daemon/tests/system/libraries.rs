//! Other languages' etcd clients each run a round from the folder `clients`.

use crate::harness::{Dev, Subnet, succeeds};
use crate::tool;

async fn passes(interpreter: &str, script: &str) {
    let dev = Dev::start(Subnet::fresh().host(0), &["--nodes=3"]).await;
    let script = format!("{}/tests/system/clients/{script}", env!("CARGO_MANIFEST_DIR"));
    let output = succeeds(tool(interpreter).args([&script, &dev.client])).await;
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
