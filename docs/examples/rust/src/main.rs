//! Writes a key, reads it, replaces it in a txn, and watches both changes. The argument is a member's HOST:PORT.

use std::error::Error;

use etcd_client::{Client, Compare, CompareOp, Txn, TxnOp, WatchOptions};

const KEY: &str = "example/rust";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let endpoint = std::env::args().nth(1).ok_or("give one endpoint, such as 127.0.0.1:2379")?;
    let mut client = Client::connect([endpoint], None).await?;

    client.put(KEY, "hello", None).await?;
    let response = client.get(KEY, None).await?;
    let found = response.kvs().first().ok_or("another client deleted the key")?;
    println!("get: {}", found.value_str()?);

    // Replace the value only if no other client has changed it since the read.
    let unchanged = Compare::mod_revision(KEY, CompareOp::Equal, found.mod_revision());
    let txn = Txn::new().when([unchanged]).and_then([TxnOp::put(KEY, "goodbye", None)]);
    if !client.txn(txn).await?.succeeded() {
        return Err("another client changed the key".into());
    }

    // A watch can start in the past, so this one sees both writes.
    let options = WatchOptions::new().with_start_revision(found.mod_revision());
    let mut watch = client.watch(KEY, Some(options)).await?;
    let mut seen = 0;
    while seen < 2 {
        let response = watch.message().await?.filter(|response| !response.canceled()).ok_or("the watch ended early")?;
        for changed in response.events().iter().filter_map(|event| event.kv()) {
            println!("watch: {}", changed.value_str()?);
            seen += 1;
        }
    }
    Ok(())
}
