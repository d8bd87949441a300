//! The alerts and the dashboard in a real Prometheus, and the page in a real browser.

use std::fs;

use protocol::Mode;
use serde_json::Value;

use crate::harness::{Cluster, METRICS_PORT, Process, eventually, finish, http, succeeds, until};
use crate::{curl, tool};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../metrics");

fn shipped(name: &str) -> String {
    fs::read_to_string(format!("{FOLDER}/{name}")).unwrap()
}

#[tokio::test]
async fn promtool_passes_the_rules_and_every_alert_has_a_case() {
    for arguments in
        [["check", "rules", "alerts.yml"], ["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]]
    {
        succeeds(tool("promtool").current_dir(FOLDER).args(arguments)).await;
    }
    let cases = shipped("alerts.test.yml");
    for alert in shipped("alerts.yml").lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("alertname=\"{alert}\"")), "{alert} has no case");
    }
}

/// Starts Prometheus with the shipped config and alerts, changed to use this cluster's addresses and much shorter
/// intervals.
fn start_prometheus(cluster: &Cluster, address: &str) -> Process {
    let mut config = shipped("prometheus.yml").replace("15s", "250ms");
    for member in cluster.all() {
        let target = format!("{}:{METRICS_PORT}", cluster.subnet.host(member));
        config = config.replace(&format!("10.0.0.{}:2381", member + 1), &target);
    }
    assert!(!config.contains("10.0.0."), "only this cluster may be scraped");
    fs::write(cluster.path("prometheus.yml"), config).unwrap();
    fs::write(cluster.path("alerts.yml"), shipped("alerts.yml").replace("for: 30s", "for: 1s")).unwrap();
    let mut command = tool("prometheus");
    command.current_dir(cluster.path("")).args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
    Process::start(command.arg(format!("--web.listen-address={address}")), &cluster.path("prometheus.log"))
}

/// Runs a query, and returns how many of the resulting series have a value other than NaN.
async fn count(address: &str, query: &str) -> usize {
    let mut command = curl(&format!("http://{address}/api/v1/query"));
    let (_, answer) = finish(command.arg("--data-urlencode").arg(format!("query={query}")), "").await;
    let answer: Value = serde_json::from_str(&answer).unwrap_or_default();
    assert_ne!(answer["errorType"], "bad_data", "{query}: {answer}");
    answer["data"]["result"].as_array().into_iter().flatten().filter(|series| series["value"][1] != "NaN").count()
}

#[tokio::test]
async fn prometheus_fills_the_dashboard_and_raises_the_alarm_when_a_majority_dies() {
    let mut cluster = Cluster::of(3, Mode::default()).start().await;
    let address = format!("{}:19090", cluster.subnet.host(0));
    let _prometheus = start_prometheus(&cluster, &address);
    let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
    let mut client = cluster.client(0).await;
    for panel in dashboard["panels"].as_array().unwrap() {
        for target in panel["targets"].as_array().unwrap() {
            let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "5s").replace("$job", "epiraft");
            until(&format!("`{query}` has data"), async || {
                for _ in 0..10 {
                    client.put("key", "value").await.unwrap();
                }
                count(&address, &query).await > 0
            })
            .await;
        }
    }
    // An alert on a metric that no member exports could never fire.
    let alerts = shipped("alerts.yml");
    let words = alerts.split(|character: char| !character.is_alphanumeric() && character != '_');
    for metric in words.filter(|word| word.starts_with("epiraft_")) {
        until(&format!("{metric} is exported"), async || count(&address, metric).await > 0).await;
    }
    assert_eq!(count(&address, r#"ALERTS{alertstate="firing"}"#).await, 0);
    cluster.kill(&[1, 2]).await;
    let firing = r#"ALERTS{alertname="EpiraftNoLeader", alertstate="firing"}"#;
    until("the alert fires", async || count(&address, firing).await == 1).await;
}

#[tokio::test]
async fn chromium_shows_the_tree_and_a_broken_link_and_keeps_a_zone_as_text() {
    let builder = Cluster::of(5, Mode::Tree).option(r#"--zone=n1=</title></svg><script>"&lt;'</script><img>"#);
    let mut cluster = builder.option("--priority=n4=never").start().await;
    cluster.client(0).await.put("secret-key", "secret-value").await.unwrap();
    cluster.kill(&[4]).await;
    let address = format!("{}:{METRICS_PORT}", cluster.subnet.host(0));
    let is_stable = |page: &String| page.contains("4 of 5 members") && page.matches("class=tree").count() == 3;
    eventually("the page has settled", async || Some(http(&address, "/", "")?.1).filter(is_stable)).await;

    let mut chromium = tool("chromium");
    chromium.env("HOME", cluster.path("")).arg(format!("--user-data-dir={}", cluster.path("browser").display()));
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--enable-logging=stderr"]);
    chromium.arg(format!("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {}", cluster.subnet.host(0)));
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    let output = succeeds(chromium.arg("--dump-dom").arg(format!("http://{address}/"))).await;
    for (text, times) in [
        (r#"<g class="member""#, 5),
        (r#"<path class="tree""#, 3),
        (r#"<path class="broken""#, 1),
        ("✕ n4", 1),
        (r#"<meta http-equiv="refresh""#, 1),
        (r#"<td>&lt;/title&gt;&lt;/svg&gt;&lt;script&gt;"&amp;lt;'&lt;/script&gt;&lt;img&gt;</td>"#, 1),
        ("<script", 0),
        ("<img", 0),
        ("secret-", 0),
        // Chromium logs this text if the page's policy has an outdated hash of the style sheet.
        ("Content Security Policy", 0),
    ] {
        assert_eq!(output.matches(text).count(), times, "`{text}` in {output}");
    }
}
