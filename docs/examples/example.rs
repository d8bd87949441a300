//! Writes a key, reads it, replaces it in a txn, and watches both changes. The argument is a member's HOST:PORT.

use std::error::Error;

// tonic generates this module from etcd's `.proto` files.
use epiraft_api::proto::{self, compare, request_op, watch_request};
use futures_util::{StreamExt, stream};
use tonic::transport::Endpoint;

const KEY: &str = "example/rust";

fn put(value: &'static str) -> proto::PutRequest {
    proto::PutRequest { key: KEY.into(), value: value.into(), ..Default::default() }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let endpoint = std::env::args().nth(1).ok_or("give one endpoint, such as 127.0.0.1:2379")?;
    let channel = Endpoint::from_shared(format!("http://{endpoint}"))?.connect().await?;
    let mut client = proto::KvClient::new(channel.clone());

    client.put(put("hello")).await?;
    let found = client.range(proto::RangeRequest { key: KEY.into(), ..Default::default() }).await?.into_inner();
    let found = found.kvs.first().ok_or("another client deleted the key")?;
    println!("get: {}", String::from_utf8_lossy(&found.value));

    // Replace the value only if no other client has changed it since the read.
    let unchanged = proto::Compare {
        key: KEY.into(),
        target: compare::CompareTarget::Mod.into(),
        result: compare::CompareResult::Equal.into(),
        target_union: Some(compare::TargetUnion::ModRevision(found.mod_revision)),
        ..Default::default()
    };
    let replace = proto::RequestOp { request: Some(request_op::Request::RequestPut(put("goodbye"))) };
    let txn = proto::TxnRequest { compare: vec![unchanged], success: vec![replace], failure: Vec::new() };
    if !client.txn(txn).await?.into_inner().succeeded {
        return Err("another client changed the key".into());
    }

    // A watch can start in the past, so this one sees both writes.
    let watch = proto::WatchCreateRequest { key: KEY.into(), start_revision: found.mod_revision, ..Default::default() };
    let request = proto::WatchRequest { request_union: Some(watch_request::RequestUnion::CreateRequest(watch)) };
    let requests = stream::iter([request]).chain(stream::pending());
    let mut responses = proto::WatchClient::new(channel).watch(requests).await?.into_inner();
    let mut seen = 0;
    while seen < 2 {
        let response = responses.message().await?.filter(|response| !response.canceled);
        for changed in response.ok_or("the watch ended early")?.events.into_iter().filter_map(|event| event.kv) {
            println!("watch: {}", String::from_utf8_lossy(&changed.value));
            seen += 1;
        }
    }
    Ok(())
}
