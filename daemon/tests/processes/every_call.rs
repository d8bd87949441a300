//! Makes every call in the service definitions, over gRPC and JSON, as clients that must be denied. A new call must
//! deny all of those clients, unless it is added to one of the lists below.

use api::client::{Channel, Tls};
use api::proto::WatchResponse;
use prost_reflect::{DynamicMessage, Kind, MessageDescriptor, MethodDescriptor, Value};
use protocol::Mode;
use serde_json::json;
use tonic_prost::ProstCodec;

use crate::harness::users::{BAD_TOKEN, DENIED, Login, NO_USER};
use crate::harness::{Cluster, until, within_deadline};

const FOR_ANYONE: [&str; 5] =
    ["Auth/Authenticate", "Auth/AuthStatus", "Cluster/MemberList", "Health/Check", "Health/Watch"];
const FOR_EXPIRED_TOKENS: [&str; 1] = ["Lease/LeaseKeepAlive"];
const FOR_EVERY_USER: [&str; 6] = [
    "Lease/LeaseGrant",
    "Lease/LeaseLeases",
    "Maintenance/Status",
    "Maintenance/Survey",
    "Maintenance/FeatureLevel",
    "Maintenance/Alarm",
];

/// A key and a lease that belong to root. Every generated request refers to them wherever it has a field for them.
const KEY: &str = "secret";
const LEASE: i64 = 7;

fn methods() -> Vec<MethodDescriptor> {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../api/proto");
    let files = folder.read_dir().unwrap().map(|file| file.unwrap().file_name());
    let pool = protox::Compiler::new([&folder]).unwrap().open_files(files).unwrap().descriptor_pool();
    pool.services().flat_map(|service| Vec::from_iter(service.methods())).collect()
}

/// Builds a request of any type, with `KEY`, `LEASE` and the name `root` in the fields that take them.
fn request(kind: &MessageDescriptor) -> DynamicMessage {
    let mut message = DynamicMessage::new(kind.clone());
    for field in kind.fields() {
        let is_first = field.containing_oneof().is_none_or(|choice| choice.fields().next().as_ref() == Some(&field));
        let value = match (field.kind(), field.name()) {
            _ if !is_first => continue,
            (Kind::Message(inner), _) => Value::Message(request(&inner)),
            (Kind::Bytes, "key" | "name") => Value::Bytes(KEY.into()),
            (Kind::String, "name" | "user" | "role") => Value::String("root".into()),
            (Kind::Int64, "ID" | "lease") => Value::I64(LEASE),
            (Kind::Bool, "keys") => Value::Bool(true),
            _ => continue,
        };
        message.set_field(&field, if field.is_list() { Value::List(vec![value]) } else { value });
    }
    message
}

/// Returns the JSON routes of a gRPC path. The service definitions have no routes, so they are parsed from the source
/// of the routing table.
fn routes(path: &str) -> Vec<&'static str> {
    let (table, quoted) = (include_str!("../../../api/src/protocols/table.rs"), format!("\"{path}\""));
    let row = table.lines().find_map(|line| line.trim().strip_prefix(&quoted)).expect(path);
    row.split('"').skip(1).step_by(2).collect()
}

/// Makes a gRPC call. Returns its first response as a `T`, or the text of the error.
async fn grpc<T>(channel: &Channel, login: &Login, path: &str, request: DynamicMessage) -> Result<T, String>
where
    T: prost::Message + Default + 'static,
{
    let mut client = tonic::client::Grpc::new(channel.clone());
    client.ready().await.unwrap();
    let call = async {
        let answers = client.server_streaming(login.request(request), path.parse().unwrap(), ProstCodec::default());
        Ok(answers.await?.into_inner().message().await?.unwrap())
    };
    within_deadline(path, call).await.map_err(|status: tonic::Status| status.message().to_owned())
}

/// Makes a call over gRPC and on each JSON route. Returns the error text of each attempt, which is empty on success.
/// For a watch, the cancel reason counts as the error.
async fn errors(channel: &Channel, login: &Login, method: &MethodDescriptor) -> Vec<String> {
    let (path, request) =
        (format!("/{}/{}", method.parent_service().full_name(), method.name()), request(&method.input()));
    let body = serde_json::to_value(&request).unwrap();
    let mut errors = vec![match method.output().name() {
        "WatchResponse" => grpc(channel, login, &path, request).await.map(|answer: WatchResponse| answer.cancel_reason),
        _ => grpc(channel, login, &path, request).await.map(|()| String::new()),
    }];
    for route in routes(&path) {
        let answer = login.post(route, body.clone());
        errors.push(answer.map(|answer| answer["result"]["cancel_reason"].as_str().unwrap_or_default().to_owned()));
    }
    errors.into_iter().map(|error| error.unwrap_or_else(|error| error)).collect()
}

#[tokio::test]
async fn every_call_denies_clients_without_a_valid_token_or_a_grant() {
    let mut cluster = Cluster::of(2, Mode::Tree).init().await;
    cluster.edit_config(1, "[tls]", "[auth]\ntoken_ttl = \"1s\"\n\n[tls]");
    cluster.start_each(&[0, 1]);
    cluster.until_serving().await;
    let root = Login::enable(&cluster, 0).await;
    root.add_user("nobody");
    root.post("lease/grant", json!({ "ID": LEASE, "TTL": 1000 })).unwrap();
    root.put_leased(KEY, LEASE).unwrap();
    root.post("lease/grant", json!({ "TTL": 1000 })).unwrap();

    // Root's token from another cluster is well formed, but is signed with the wrong key.
    let other = Cluster::of(1, Mode::Tree).start().await;
    let forged = Login::enable(&other, 0).await.at(&cluster, 0);
    let expired = root.at(&cluster, 1).as_user("root").at(&cluster, 0);
    until("the token expires", async || expired.has(KEY).is_err()).await;
    let cases = [
        ("no token", Login::none(&cluster, 0), NO_USER, &[][..]),
        ("a forged token", forged, BAD_TOKEN, &[]),
        ("no real token", Login { token: "root.1".into(), ..root.clone() }, BAD_TOKEN, &[]),
        ("an expired token", expired, BAD_TOKEN, &FOR_EXPIRED_TOKENS),
        ("no grants", root.as_user("nobody"), DENIED, &FOR_EVERY_USER),
    ];

    let state = || {
        let revision = root.post("auth/status", json!({})).unwrap()["authRevision"].clone();
        let [hash, members, leases] = ["maintenance/hash", "cluster/member/list", "lease/leases"]
            .map(|route| root.post(route, json!({})).unwrap());
        [revision, hash["hash"].clone(), members["members"].clone(), leases["leases"].clone()]
    };
    let (before, channel, methods) = (state(), cluster.channel(0, &Tls::default()).await, methods());
    assert!(methods.len() > 50 && !before.iter().any(serde_json::Value::is_null));
    for method in &methods {
        let name = format!("{}/{}", method.parent_service().name(), method.name());
        for (case, login, denial, exceptions) in &cases {
            let is_open = FOR_ANYONE.contains(&&*name) || exceptions.contains(&&*name);
            for error in errors(&channel, login, method).await {
                assert_eq!(error.ends_with(denial), !is_open, "{name} with {case}: {error:?}");
            }
        }
    }
    assert_eq!(state(), before);

    // The calls that are allowed must not reveal data that needs more rights.
    let [(_, anonymous, ..), .., (_, expired, ..), (_, nobody, ..)] = &cases;
    assert!(expired.post("cluster/member/list", json!({})).unwrap()["members"][0]["peerURLs"].is_array());
    assert_eq!(nobody.post("lease/leases", json!({})).unwrap()["leases"], json!(null));
    let listed = anonymous.post("cluster/member/list", json!({})).unwrap()["members"][0].clone();
    assert_eq!(Vec::from_iter(listed.as_object().unwrap().keys()), ["ID", "clientURLs", "name"]);
}
