//! Alarms that a client raises and clears through the maintenance API.

use protocol::Mode;
use serde_json::{Value, json};

use crate::harness::users::{DENIED, Login, base64};
use crate::harness::values::NO_SPACE;
use crate::harness::{Cluster, http, succeeds, until};

fn alarm(login: &Login, action: &str, kind: &str) -> Result<Value, String> {
    let mut answer = login.post("maintenance/alarm", json!({"action": action, "memberID": 123, "alarm": kind}))?;
    Ok(answer["alarms"].take())
}

#[tokio::test]
async fn an_alarm_applies_at_every_member_until_it_is_disarmed_and_is_not_backed_up() {
    let mut cluster = Cluster::of(2, Mode::Tree).start().await;
    let [one, other] = [0, 1].map(|member| Login::none(&cluster, member));
    let no_space = json!([{"memberID": "123", "alarm": "NOSPACE"}]);
    let delete = || other.post("kv/deleterange", json!({"key": base64("key")})).map(drop);
    let status = |path| http(&other.endpoint, path, "").unwrap().0;
    assert_eq!(alarm(&one, "ACTIVATE", "NOSPACE").as_ref(), Ok(&no_space));
    assert_eq!([other.put("key"), delete()], [Err(NO_SPACE.into()), Ok(())]);
    assert_eq!(other.post("lease/grant", json!({"TTL": 10})), Err(NO_SPACE.into()));
    assert_eq!(["/health", "/health?exclude=NOSPACE", "/readyz"].map(status), [503, 200, 200]);
    cluster.until_status_fails(0, "alarm raised").await;

    succeeds(&mut cluster.command("snapshot save backup")).await;
    let restored = Cluster::of(1, Mode::Tree).restored_from(&cluster.path("backup")).start().await;
    Login::none(&restored, 0).put("key").unwrap();

    cluster.kill(&[0, 1]).await;
    cluster.start_each(&[0, 1]);
    until("it serves", async || other.has("key").is_ok() && one.has("key").is_ok()).await;
    assert_eq!(alarm(&other, "GET", "NONE").as_ref(), Ok(&no_space));
    alarm(&one, "ACTIVATE", "CORRUPT").unwrap();
    assert_eq!(
        (delete(), other.has("key"), status("/readyz")),
        (Err("etcdserver: corrupt cluster".into()), Ok(false), 503)
    );
    alarm(&one, "DEACTIVATE", "CORRUPT").unwrap();
    assert_eq!([(); 2].map(|()| alarm(&other, "DEACTIVATE", "NOSPACE")), [Ok(no_space), Ok(Value::Null)]);
    one.put("key").unwrap();

    let root = Login::enable(&cluster, 0).await;
    root.add_user("alice");
    assert_eq!(alarm(&root.as_user("alice"), "ACTIVATE", "NOSPACE"), Err(DENIED.into()));
}

#[tokio::test]
async fn nothing_of_level_4_is_written_below_it() {
    let mut cluster = Cluster::of(1, Mode::Tree).init().await;
    cluster.start_as(0, cluster.run_command(0).args(["--max-feature-level", "3"]));
    cluster.until_serving().await;
    let anyone = Login::none(&cluster, 0);
    assert!(alarm(&anyone, "ACTIVATE", "NOSPACE").unwrap_err().contains("needs feature level 4"));
    let address = format!("{}:1", cluster.subnet.host(1));
    let added =
        anyone.post("cluster/member/add", json!({"peerURLs": [format!("http://{address}")], "isLearner": true}));
    assert_eq!(added.unwrap()["member"]["peerURLs"], json!([format!("https://{address}")]));
    // Below level 4 the member must hash as release 0.1.0 does. There an empty store hashes to zero, which JSON omits.
    assert_eq!(anyone.post("maintenance/hash", json!({})).unwrap().get("hash"), None);
}
