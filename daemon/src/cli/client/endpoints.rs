//! The connection flags of the client commands, and the rules for when a request may be retried on another endpoint.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::bail;
use api::client::{self, Channel, Code, ConnectError, Status, Tls, TokenChannel};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until};

use super::login::Login;

/// How long to wait for a response. It is longer than a member's own request timeout, so that the member's more
/// specific error arrives first.
const RESPONSE_DEADLINE: Duration = Duration::from_secs(10);
/// How long a long-running command, such as `watch` or `lock`, keeps retrying while no member serves it.
pub const RETRY_DEADLINE: Duration = Duration::from_secs(30);
pub const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// The most attempts that [`Endpoints::send_with_retries`] keeps in flight at once.
const MAX_CALLS_AT_ONCE: usize = 16;
/// How many login tokens one call tries. The cached token may have expired, and a new one may be revoked before it is
/// used.
const MAX_TOKENS: usize = 3;

/// Errors that a member returns before it proposes a write. After one of them, the write can safely go to another
/// member.
const NOT_PROPOSED: [&str; 2] = ["etcdserver: no leader", "etcdserver: too many requests"];

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Endpoints {
    /// Client addresses of members, tried in order
    #[arg(
        long,
        env = "EPIRAFT_ENDPOINTS",
        value_name = "HOST:PORT,...",
        value_delimiter = ',',
        default_value = "127.0.0.1:2379"
    )]
    pub endpoints: Vec<String>,
    /// The cluster's CA certificate; turns TLS on
    #[arg(long, env = "EPIRAFT_CACERT", value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// The client certificate
    #[arg(long, env = "EPIRAFT_CERT", value_name = "FILE", requires_all = ["key_file", "cacert"])]
    cert: Option<PathBuf>,
    /// The client certificate's key
    #[arg(long = "key", env = "EPIRAFT_KEY", value_name = "FILE", requires = "cert")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    pub login: Login,
    /// The index of the endpoint that last answered `send_with_retries`, which tries that endpoint first the next time.
    #[arg(skip)]
    preferred: Cell<usize>,
}

/// Whether a request may be sent again when its outcome is unknown. A `Read` may, and a `Write` may not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// Why a call to one endpoint failed. The variant decides whether another endpoint may be tried.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub enum Failure {
    /// The request had no effect, and another member may serve it.
    NotServed(String),
    /// The request was sent, and may or may not have been applied.
    Unknown(String),
    /// Every member would return the same error, so there is no point in trying another.
    Final(String),
}

impl Endpoints {
    /// Makes `call` on each endpoint in turn, and returns the first response. A write is never sent again once it might
    /// have been applied.
    pub async fn send<Response>(
        &self,
        access: Access,
        call: impl AsyncFn(TokenChannel) -> Result<Response, Status>,
    ) -> anyhow::Result<Response> {
        let mut reasons = Vec::new();
        for endpoint in &self.endpoints {
            match self.send_to(endpoint, &call).await {
                Ok(response) => return Ok(response),
                Err(failure @ Failure::Final(_)) => bail!(failure),
                Err(Failure::Unknown(reason)) if access == Access::Write => {
                    bail!("{reason}\nThe write may or may not have been applied.")
                }
                Err(Failure::NotServed(reason) | Failure::Unknown(reason)) => reasons.push(reason),
            }
        }
        bail!(reasons.join("\n"))
    }

    /// Makes an idempotent `call` on the endpoints in rotation, until one answers or `time_limit` has passed. A new
    /// attempt starts every [`RETRY_PAUSE`] while earlier ones stay open, so a member that hangs causes only a short
    /// delay.
    pub async fn send_with_retries<Response>(
        &self,
        time_limit: Duration,
        call: impl AsyncFn(TokenChannel) -> Result<Response, Status>,
    ) -> anyhow::Result<Response> {
        self.login.prepare()?;
        let attempt = async |at: usize| (at, self.send_to(&self.endpoints[at], &call).await);
        let (mut open, mut next, mut reason) = (FuturesUnordered::new(), self.preferred.get(), String::new());
        let (mut due, deadline) = (Instant::now(), Instant::now() + time_limit);
        loop {
            tokio::select! {
                () = sleep_until(due), if open.len() < MAX_CALLS_AT_ONCE => {
                    open.push(attempt(next));
                    (next, due) = ((next + 1) % self.endpoints.len(), Instant::now() + RETRY_PAUSE);
                }
                Some((at, outcome)) = open.next() => match outcome {
                    Ok(response) => {
                        self.preferred.set(at);
                        return Ok(response);
                    }
                    Err(failure @ Failure::Final(_)) => bail!(failure),
                    Err(failure) => reason = format!(": {failure}"),
                },
                () = sleep_until(deadline) => bail!("no member served the call in {time_limit:.1?}{reason}"),
            }
        }
    }

    pub fn preferred(&self) -> &str {
        &self.endpoints[self.preferred.get()]
    }

    /// Makes `call` on one endpoint, and logs in first if `--user` was given. A call that is rejected for a stale token
    /// had no effect, so it is repeated with a new token.
    pub async fn send_to<Response>(
        &self,
        endpoint: &str,
        call: &impl AsyncFn(TokenChannel) -> Result<Response, Status>,
    ) -> Result<Response, Failure> {
        self.login.prepare().map_err(|error| Failure::Final(format!("{error:#}")))?;
        let (channel, mut tokens) = (self.connect(endpoint).await?, 0);
        loop {
            let login = in_time(endpoint, self.login.token(&channel)).await;
            let token = match login.and_then(|response| response.map_err(|status| self.explain(endpoint, &status))) {
                // The login's outcome is unknown, but the call was not sent, so another endpoint may serve the call.
                Err(Failure::Unknown(reason)) => return Err(Failure::NotServed(reason)),
                outcome => outcome?,
            };
            tokens += 1;
            match in_time(endpoint, call(token.on(channel.clone()))).await? {
                Err(status) if self.login.discard_if_stale(&token, &status) && tokens < MAX_TOKENS => {}
                response => return response.map_err(|status| self.explain(endpoint, &status)),
            }
        }
    }

    async fn connect(&self, endpoint: &str) -> Result<Channel, Failure> {
        let tls = Tls { ca: self.cacert.clone(), cert: self.cert.clone(), key: self.key_file.clone() };
        client::connect(endpoint, &tls).await.map_err(|error| match error {
            // rustls reports `InvalidContentType` when the server answers in plain text.
            ConnectError::Unreachable { .. } if error.to_string().contains("InvalidContentType") => {
                Failure::NotServed(format!(
                    "{endpoint} does not use TLS; check that this is the member's client port and not its metrics \
                     port, or leave out --cacert, --cert and --key"
                ))
            }
            ConnectError::Unreachable { endpoint, reason } => {
                let reason = explain_tls(reason, self.cacert.as_deref(), self.cert.as_deref());
                Failure::NotServed(ConnectError::Unreachable { endpoint, reason }.to_string())
            }
            _ => Failure::Final(error.to_string()),
        })
    }

    /// Turns a gRPC error into a message for the user, and classifies it by whether another endpoint may be tried.
    fn explain(&self, endpoint: &str, status: &Status) -> Failure {
        // A status has a source only if the connection failed. Any other status was sent by the member.
        if std::error::Error::source(status).is_some() {
            let hint = if self.cert.is_none() { " (if it uses TLS, give --cacert, --cert and --key)" } else { "" };
            let cause = explain_tls(client::root_cause(status), self.cacert.as_deref(), self.cert.as_deref());
            return Failure::Unknown(format!("the connection to {endpoint} failed: {cause}{hint}"));
        }
        let reason = format!("{endpoint}: {}", status.message());
        if let Some(hint) = self.login.hint(status) {
            return Failure::Final(format!("{reason}\n{hint}"));
        }
        match status.code() {
            _ if NOT_PROPOSED.contains(&status.message()) => Failure::NotServed(reason),
            Code::ResourceExhausted
                if ["larger than max", "space exceeded"].iter().any(|text| status.message().contains(text)) =>
            {
                Failure::Final(reason)
            }
            // A member that lags may not yet accept a token that other members accept, so another endpoint is worth
            // trying.
            Code::Unauthenticated => Failure::NotServed(reason),
            Code::InvalidArgument
            | Code::NotFound
            | Code::OutOfRange
            | Code::FailedPrecondition
            | Code::Unimplemented => Failure::Final(reason),
            _ => Failure::Unknown(reason),
        }
    }
}

/// Rewrites the `cause` of a failed connection to say whose certificate is at fault and what to do. `ca` and `cert` are
/// the values of `--cacert` and `--cert`. A cause that has nothing to do with certificates is returned unchanged.
///
/// The function matches on text, because the HTTP/2 library keeps only the text of a TLS error.
fn explain_tls(cause: String, ca: Option<&Path>, cert: Option<&Path>) -> String {
    const RENEW: &str = "get a new one with `epiraft cert renew NAME`";
    const CURRENT: &str = "use the cluster's current files, which change with a restore or a rotation of the CA";
    let has = |text: &str| cause.contains(text);
    let Some(ca) = ca.map(Path::display) else { return cause };
    match cert.map(|cert| format!("the client certificate (--cert {})", cert.display())) {
        _ if has("UnknownIssuer") || has("BadSignature") => {
            format!("the member's certificate is not from a CA in --cacert {ca}; {CURRENT}")
        }
        _ if has("certificate expired") => {
            format!("the member's certificate has expired; check this machine's clock, or {RENEW} and install it there")
        }
        _ if has("not valid for name") => format!(
            "the member's certificate does not list the host in --endpoints; dial a host that it lists, or reissue it \
             with `epiraft cert member` ({cause})"
        ),
        Some(cert) if has("UnknownCA") => format!("the member does not trust the CA of {cert}; {CURRENT}"),
        Some(cert) if has("CertificateExpired") => format!("{cert} has expired by the member's clock; {RENEW}"),
        Some(cert) if has("CertificateRevoked") => format!("{cert} has been revoked; {RENEW}"),
        // In TLS 1.3 the member checks the client's certificate after the client has finished its handshake, so the
        // client often sees only the closed connection and not the alert.
        Some(cert) if ["fatal alert", "closed", "broken pipe", "Broken pipe", "reset"].into_iter().any(has) => format!(
            "{cause}; the member may have stopped, or the member may have refused {cert}, for example as expired or from \
             an old CA. The member's log gives the reason"
        ),
        _ => cause,
    }
}

async fn in_time<T>(endpoint: &str, call: impl Future<Output = T>) -> Result<T, Failure> {
    let outcome = tokio::time::timeout(RESPONSE_DEADLINE, call).await;
    outcome.map_err(|_| Failure::Unknown(format!("{endpoint}: no answer in {RESPONSE_DEADLINE:?}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tls_error_says_whose_certificate_is_at_fault() {
        let explain = |cause: &str| explain_tls(cause.into(), Some(Path::new("ca.pem")), Some(Path::new("app.pem")));
        for (cause, expected) in [
            ("invalid peer certificate: certificate expired: verification", "the member's certificate has expired"),
            ("invalid peer certificate: certificate not valid for name", "does not list the host in --endpoints"),
            ("received fatal alert: UnknownCA", "does not trust the CA of the client certificate (--cert app.pem)"),
            ("received fatal alert: CertificateExpired", "(--cert app.pem) has expired"),
            ("received fatal alert: CertificateRevoked", "(--cert app.pem) has been revoked"),
            ("stream closed because of a broken pipe", "may have refused the client certificate (--cert app.pem)"),
        ] {
            assert!(explain(cause).contains(expected), "{cause}: {}", explain(cause));
        }
        assert_eq!(explain("Connection refused"), "Connection refused");
    }
}
