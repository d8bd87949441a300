//! Sets up users and authentication for a cluster through the command line. `users.rs` does the same over JSON.

use api::client::{Code, Tls, Token};
use api::proto::{AuthClient, AuthenticateRequest};

pub use super::users::password;
use super::*;

/// A line for the `[auth]` table of the config file. It sets the token lifetime to [`SHORT_TOKEN_LIFETIME`].
pub const SHORT_TOKENS: &str = r#"token_ttl = "2s""#;
pub const SHORT_TOKEN_LIFETIME: Duration = Duration::from_secs(2);

/// Makes a client command log in as `user`, through the environment.
pub fn by(user: &str, mut command: Command) -> Command {
    command.env("EPIRAFT_USER", user).env("EPIRAFT_PASSWORD", password(user));
    command
}

pub async fn log_in(channel: &Channel, user: &str) -> Result<Token, Status> {
    let request = AuthenticateRequest { name: user.to_owned(), password: password(user) };
    Token::new(&AuthClient::new(channel.clone()).authenticate(request).await?.get_ref().token)
}

/// Waits until the cluster accepts changes to users and roles. They need a feature level that a new cluster reaches
/// shortly after it starts to serve. The role that is added as a probe is deleted again.
pub async fn until_ready_for_users(command: impl Fn(&str) -> Command) {
    until("roles can be added", async || finish(&mut command("role add probe"), "").await.0 == Some(0)).await;
    succeeds(&mut command("role delete probe")).await;
}

/// Adds root, and a user `app` who may read and write under `prefix`, and turns authentication on.
pub async fn enable_with(command: impl Fn(&str) -> Command, prefix: &str) {
    until_ready_for_users(&command).await;
    for user in ["root", "app"] {
        let (code, output) = finish(&mut command(&format!("user add {user}")), &password(user)).await;
        assert_eq!(code, Some(0), "{output}");
    }
    let grant = format!("role grant-permission worker readwrite {prefix} --prefix");
    for line in ["role add worker", &grant, "user grant-role app worker", "auth enable"] {
        succeeds(&mut command(line)).await;
    }
}

impl Cluster {
    /// Starts one member with authentication on, short-lived tokens, and TLS that asks for no client certificate.
    /// `setting` is one more line for its `[auth]` table.
    pub async fn with_passwords_over_tls(setting: &str, prefix: &str) -> Self {
        let builder = Self::of(1, protocol::Mode::default()).with("tls.client", r#"certificates = "none""#);
        let mut cluster = builder.with("auth", SHORT_TOKENS).with("auth", setting).init().await;
        cluster.start(0);
        enable_with(|line| cluster.command_over_tls(line), prefix).await;
        cluster
    }

    /// TLS settings that trust the cluster's CA and present no client certificate.
    pub fn server_only_tls(&self) -> Tls {
        Tls { ca: Some(self.path("ca.pem")), ..Tls::default() }
    }

    pub fn command_over_tls(&self, line: &str) -> Command {
        self.command(&format!("{line} --cacert ca.pem"))
    }

    /// Runs [`enable_with`], and waits until every running member has applied the change.
    pub async fn enable_auth(&self, prefix: &str) {
        enable_with(|line| self.command(line), prefix).await;
        for member in self.running() {
            let is_on = async || succeeds(&mut self.ask(member, &["auth", "status"])).await.contains("is on");
            until("every member knows that authentication is on", is_on).await;
        }
    }

    /// Logs in, and waits until the new token has expired. By then every earlier token has expired too, unless it was
    /// renewed.
    pub async fn until_tokens_expire(&self, member: usize, tls: &Tls) {
        let channel = self.channel(member, tls).await;
        let token = eventually("root logs in", async || log_in(&channel, "root").await.ok()).await;
        let is_refused = async || {
            // Each check uses a new connection, where using a token renews it only if `extend_tokens = true`.
            let mut keys = api::client::kv(token.on(self.channel(member, tls).await));
            let answer = keys.range(RangeRequest { key: "any".into(), ..Default::default() }).await;
            answer.is_err_and(|status| status.code() == Code::Unauthenticated)
        };
        until("the token expires", async || {
            tokio::time::sleep(SHORT_TOKEN_LIFETIME + POLL_INTERVAL).await;
            is_refused().await
        })
        .await;
    }
}
