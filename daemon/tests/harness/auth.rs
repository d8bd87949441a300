//! Users for a cluster, made with the command line.

use api::client::{Code, Tls, Token};
use api::proto::{AuthClient, AuthenticateRequest};

use super::*;

/// For the table `auth`.
pub const SHORT_TOKENS: &str = r#"token_ttl = "2s""#;

pub fn password(user: &str) -> String {
    format!("secret of {user}")
}

/// Has a client command log in.
pub fn by(user: &str, mut command: Command) -> Command {
    command.env("EPIRAFT_USER", user).env("EPIRAFT_PASSWORD", password(user));
    command
}

pub async fn log_in(channel: &Channel, user: &str) -> Result<Token, Status> {
    let request = AuthenticateRequest { name: user.to_owned(), password: password(user) };
    Token::new(&AuthClient::new(channel.clone()).authenticate(request).await?.get_ref().token)
}

/// Adds root, and a user `app` who may read and write under `prefix`, and turns authentication on.
pub async fn enable_with(command: impl Fn(&str) -> Command, prefix: &str) {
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
    pub async fn enable_auth(&self, prefix: &str) {
        self.until_ready_for_users().await;
        enable_with(|line| self.command(line), prefix).await;
        for member in self.running() {
            let is_on = async || succeeds(&mut self.ask(member, &["auth", "status"])).await.contains("is on");
            until("every member knows that authentication is on", is_on).await;
        }
    }

    /// Users need a feature level that a new cluster reaches a moment after it serves.
    pub async fn until_ready_for_users(&self) {
        until("roles can be added", async || finish(&mut self.command("role add probe"), "").await.0 == Some(0)).await;
        succeeds(&mut self.command("role delete probe")).await;
    }

    /// Waits until a token that is made now is refused. Every earlier one has expired by then.
    pub async fn until_tokens_expire(&self, member: usize, tls: &Tls) {
        let channel = self.channel(member, tls).await;
        let token = eventually("root logs in", async || log_in(&channel, "root").await.ok()).await;
        until("the token expires", async || {
            // On a new connection, where no earlier use can have extended it.
            let mut keys = api::client::kv(token.on(self.channel(member, tls).await));
            let answer = keys.range(RangeRequest { key: "any".into(), ..Default::default() }).await;
            answer.is_err_and(|status| status.code() == Code::Unauthenticated)
        })
        .await;
    }
}
