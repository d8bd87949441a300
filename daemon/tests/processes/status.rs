//! `epiraft status`, from one endpoint, as members fail.

use protocol::Mode;
use serde_json::{Value, json};

use crate::harness::{Cluster, eventually, fails, finish, succeeds, until};

#[tokio::test]
async fn one_endpoint_shows_every_member_with_or_without_a_quorum() {
    for mode in [Mode::Tree, Mode::GossipCommit] {
        let builder = Cluster::of(3, mode).option("--zone=n0,n1=Évora").option("--priority=n0=200");
        let mut cluster = builder.start().await;
        let report = async |cluster: &Cluster, wanted: fn(&Value) -> bool| {
            eventually("status shows it", async || {
                let (_, output) = finish(&mut cluster.ask(1, &["status", "--json"]), "").await;
                serde_json::Deserializer::from_str(&output).into_iter().next()?.ok().filter(wanted)
            })
            .await
        };
        cluster.until_meshed().await;
        let whole =
            report(&cluster, |it| it["leader"] == "n0" && (0..3).all(|row| it["members"][row]["lag"] == 0)).await;
        let leader = &whole["members"][0];
        assert_eq!([&leader["role"], &leader["zone"], &leader["state"]], ["leader", "Évora", "ok"]);
        assert!(leader["round_trip_seconds"].as_f64() > Some(0.0), "{whole}");

        succeeds(&mut cluster.ask(1, &["status"])).await;

        cluster.kill(&[2]).await;
        let broken = report(&cluster, |it| {
            it["members"][0]["broken_links"] == json!(["n2"]) && it["members"][2]["state"] == "unreachable"
        });
        assert_eq!(broken.await["members"][2]["lag"], Value::Null);
        let (code, table) = finish(&mut cluster.ask(1, &["status"]), "").await;
        assert!(code == Some(1) && table.contains("n2: unreachable"), "{table}");
        assert!(table.lines().any(|line| line.starts_with("n0 ") && line.ends_with(" n2")), "{table}");
        assert_eq!(table.contains("only its own links"), mode != Mode::Tree);
        if mode == Mode::Tree {
            fails(&mut cluster.ask(0, &["member", "remove", "n1"]), 1, "members that are down").await;
        }

        cluster.kill(&[0]).await;
        until("status fails, and still lists them", async || {
            let (code, table) = finish(&mut cluster.ask(1, &["status"]), "").await;
            code == Some(1) && table.contains("no leader") && table.matches(" unreachable ").count() == 2
        })
        .await;
        for line in ["epiraft: n0: unreachable", "epiraft: n2: unreachable"] {
            cluster.until_status_fails(1, line).await;
        }
        if mode == Mode::Tree {
            cluster.until_logged(1, &["WARN", "no leader can be elected", "n0, n2"]).await;
            assert!(succeeds(&mut cluster.ask(1, &["status", "--help"])).await.contains("The exit code"));
        }
        fails(&mut cluster.ask(0, &["status"]), 1, "cannot connect").await;
    }
}
