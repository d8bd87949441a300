//! The `[tls.client]` and `[tls.metrics]` tables, which give a port its own certificate, CA and policy on client
//! certificates.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use api::client::Tls;
use api::proto::{AuthClient, AuthEnableRequest, AuthUserAddRequest, AuthUserGrantRoleRequest, UserAddOptions};
use protocol::Mode;

use crate::certificates::{admits, cert, holder};
use crate::harness::tls_client::TlsClient;
use crate::harness::users::{DENIED, NO_USER};
use crate::harness::{Cluster, DEADLINE, epiraft, http, succeeds, until};

fn anonymous(cluster: &Cluster) -> Tls {
    Tls { ca: Some(cluster.path("ca.pem")), ..Tls::default() }
}

/// Writes the files of another cluster, whose CA issues a certificate for the host of `cluster`'s first member.
async fn other_authority(cluster: &Cluster) -> Cluster {
    let other = Cluster::of(1, Mode::default()).init().await;
    succeeds(&mut cert(&other, &format!("member n0 {} --valid-for 90d", cluster.subnet.host(0)))).await;
    other
}

async fn start_with(cluster: &mut Cluster, tables: &str) {
    cluster.edit_config(0, "[replication]", &format!("{tables}\n[replication]"));
    cluster.start(0);
    cluster.until_logged(0, &["listening for clients"]).await;
}

#[tokio::test]
async fn client_certificates_can_be_left_out_optional_or_required() {
    let mut cluster = Cluster::of(1, Mode::default()).init().await;
    let (other, endpoint) = (other_authority(&cluster).await, cluster.endpoint(0));
    for command in ["client gone", "revoke gone"] {
        succeeds(&mut cert(&cluster, command)).await;
    }
    start_with(&mut cluster, "[tls.client]\ncertificates = \"none\"").await;
    cluster.until_logged(0, &["WARN", "anyone who can reach", "none"]).await;
    until("it serves", async || admits(&cluster, 0, &anonymous(&cluster)).await).await;
    assert_eq!(http(&endpoint, "/version", ""), None);

    let foreign = Tls { ca: Some(cluster.path("ca.pem")), ..other.client_tls() };
    let clients = [cluster.client_tls(), anonymous(&cluster), holder(&cluster, "gone"), foreign];
    let served = || clients.each_ref().map(|tls| TlsClient::new(tls).is_served(&endpoint));
    assert_eq!(served(), [true; 4]);

    cluster.edit_config(0, "\"none\"", "\"optional\"");
    cluster.reload(0).await;
    assert_eq!(served(), [true, true, false, false]);
    let [mut known, mut unknown] = [0, 1].map(|client| TlsClient::new(&clients[client]).begin(&endpoint));
    assert!(known.is_served() && unknown.is_served());

    cluster.edit_config(0, "certificates = \"optional\"", "");
    cluster.reload(0).await;
    assert_eq!(served(), [true, false, false, false]);
    cluster.until_logged(0, &["WARN", "one is now required"]).await;
    assert!(known.is_served() && !unknown.is_served() && !cluster.log(0).contains("need a restart"));

    cluster.edit_config(0, "[tls.client]", "[tls.metrics]");
    cluster.reload(0).await;
    cluster.until_logged(0, &["need a restart: tls.client, tls.metrics"]).await;
}

#[tokio::test]
async fn the_client_ports_own_ca_admits_its_clients_alone_and_no_peer() {
    let mut cluster = Cluster::of(2, Mode::default()).init().await;
    let (clients, public) = (other_authority(&cluster).await, other_authority(&cluster).await);
    let [ca, certificate, key] =
        [clients.path("ca.pem"), public.path("n0/member.pem"), public.path("n0/member-key.pem")];
    start_with(&mut cluster, &format!("[tls.client]\nca = {ca:?}\ncert = {certificate:?}\nkey = {key:?}")).await;
    let (endpoint, trusting) = (cluster.endpoint(0), |tls| Tls { ca: Some(public.path("ca.pem")), ..tls });
    let dialler = TlsClient::new(&trusting(clients.client_tls()));
    assert!(dialler.is_served(&endpoint) && !TlsClient::new(&trusting(cluster.client_tls())).is_served(&endpoint));
    let expiry = |label| {
        cluster.metric(0, &format!(r#"epiraft_certificate_expiry_timestamp_seconds{{certificate="{label}"}}"#)).unwrap()
    };
    assert!(expiry("client_port") < expiry("member") && expiry("member") < expiry("client_ca"));
    assert!(succeeds(epiraft().arg("check-config").arg(cluster.config(0))).await.contains("client_port certificate"));

    // Give n1 a member certificate from the clients' CA. n1 trusts both CAs, so it starts and presents that certificate
    // to n0.
    succeeds(&mut cert(&clients, "member n1 localhost")).await;
    for file in ["n1/member.pem", "n1/member-key.pem"] {
        fs::copy(clients.path(file), cluster.path(file)).unwrap();
    }
    let both = [&cluster, &clients].map(|folder| fs::read(folder.path("ca.pem")).unwrap()).concat();
    fs::write(cluster.path("n1/ca.pem"), both).unwrap();
    cluster.start(1);
    cluster.until_refused(0, "certificate").await;
    assert_eq!(cluster.metric(0, "epiraft_unreachable_peers"), Some(1.0));

    let mut open = dialler.begin(&endpoint);
    assert!(open.is_served());
    cluster.edit_config(0, &format!("ca = {ca:?}"), "");
    cluster.reload(0).await;
    cluster.until_logged(0, &["WARN", "no longer trusted"]).await;
    assert!(!open.is_served() && !dialler.is_served(&endpoint));
}

#[tokio::test]
async fn the_metrics_port_reloads_its_tls_and_silent_connections_cannot_block_it() {
    let mut cluster = Cluster::of(1, Mode::default()).init().await;
    let (other, endpoint) = (other_authority(&cluster).await, cluster.metrics_endpoint(0));
    start_with(&mut cluster, "[tls.metrics]").await;
    let silent = Vec::from_iter((0..2 * metrics::MAX_CONNECTIONS).map(|_| TcpStream::connect(&endpoint).unwrap()));
    assert!(TlsClient::new(&anonymous(&cluster)).is_served(&endpoint));
    assert!(http(&endpoint, "/metrics", "").is_none() && http(&cluster.endpoint(0), "/version", "").is_some());
    for mut stream in silent {
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }

    let [certificate, key] = ["n0/member.pem", "n0/member-key.pem"].map(|file| other.path(file));
    let table = format!("[tls.metrics]\ncertificates = \"required\"\ncert = {certificate:?}\nkey = {key:?}");
    cluster.edit_config(0, "[tls.metrics]", &table);
    cluster.reload(0).await;
    let scraper = TlsClient::new(&Tls { ca: Some(other.path("ca.pem")), ..cluster.client_tls() });
    assert!(scraper.is_served(&endpoint) && !TlsClient::new(&anonymous(&other)).is_served(&endpoint));

    let mut halfway = scraper.begin(&endpoint);
    succeeds(&mut cert(&cluster, "revoke client")).await;
    cluster.reload(0).await;
    assert!(!halfway.is_served() && !scraper.is_served(&endpoint));
}

#[tokio::test]
async fn a_common_name_identifies_a_user_only_if_certificates_are_verified() {
    let mut cluster = Cluster::of(1, Mode::default()).init().await;
    succeeds(&mut cert(&cluster, "client root")).await;
    start_with(&mut cluster, "[tls.client]\ncertificates = \"optional\"").await;
    until("it serves", async || admits(&cluster, 0, &anonymous(&cluster)).await).await;
    let mut auth = AuthClient::new(cluster.channel(0, &anonymous(&cluster)).await);
    let options = Some(UserAddOptions { no_password: true });
    auth.user_add(AuthUserAddRequest { name: "root".into(), options, ..Default::default() }).await.unwrap();
    auth.user_grant_role(AuthUserGrantRoleRequest { user: "root".into(), role: "root".into() }).await.unwrap();
    auth.auth_enable(AuthEnableRequest {}).await.unwrap();

    let put = async |cluster: &Cluster, tls: Tls| {
        let result = cluster.client_with(0, &tls).await.put("key", "value").await;
        result.map(drop).map_err(|status| status.message().to_owned())
    };
    assert_eq!(put(&cluster, holder(&cluster, "root")).await, Ok(()));
    assert_eq!(put(&cluster, cluster.client_tls()).await, Err(DENIED.into()));
    assert_eq!(put(&cluster, anonymous(&cluster)).await, Err(NO_USER.into()));

    cluster.edit_config(0, "\"optional\"", "\"none\"");
    cluster.reload(0).await;
    assert_eq!(put(&cluster, holder(&cluster, "root")).await, Err(NO_USER.into()));
    assert_eq!(cluster.log(0).matches("anyone who can reach").count(), 1, "it warns though auth is on");

    cluster.kill(&[0]).await;
    cluster.edit_config(0, "\"none\"", "\"optional\"\n\n[auth]\ncommon_names = false");
    cluster.start(0);
    assert_eq!(put(&cluster, holder(&cluster, "root")).await, Err(NO_USER.into()));
}
