//! Which members to ask, and when it is safe to ask the next one.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use api::client::{self, Channel, Code, ConnectError, Status, Tls};

/// Above a member's own time-out, so that its answer arrives first.
const ANSWER_DEADLINE: Duration = Duration::from_secs(10);

/// A member gives these before it proposes a write, so the write can go to another member.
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
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// Why one endpoint gave no answer.
pub enum Failure {
    /// The request had no effect, and another member may serve it.
    NotServed(String),
    /// The request was sent, and its fate is unknown.
    Unknown(String),
    /// Every member would say the same.
    Final(String),
}

impl Endpoints {
    /// The first answer. A write is never sent again once it might have been applied.
    pub async fn ask<Answer>(
        &self,
        access: Access,
        call: impl AsyncFn(Channel) -> Result<Answer, Status>,
    ) -> anyhow::Result<Answer> {
        let mut reasons = Vec::new();
        for endpoint in &self.endpoints {
            match self.ask_one(endpoint, &call).await {
                Ok(answer) => return Ok(answer),
                Err(Failure::Final(reason)) => bail!(reason),
                Err(Failure::Unknown(reason)) if access == Access::Write => {
                    bail!("{reason}\nThe write may or may not have been applied.")
                }
                Err(Failure::NotServed(reason) | Failure::Unknown(reason)) => reasons.push(reason),
            }
        }
        bail!(reasons.join("\n"))
    }

    pub async fn ask_one<Answer>(
        &self,
        endpoint: &str,
        call: &impl AsyncFn(Channel) -> Result<Answer, Status>,
    ) -> Result<Answer, Failure> {
        let tls = Tls { ca: self.cacert.clone(), cert: self.cert.clone(), key: self.key_file.clone() };
        let channel = client::connect(endpoint, &tls).await.map_err(|error| match error {
            // That is how rustls words an answer in plain text.
            ConnectError::Unreachable { .. } if error.to_string().contains("InvalidContentType") => {
                Failure::NotServed(format!("{endpoint} does not use TLS; leave out --cacert, --cert and --key"))
            }
            ConnectError::Unreachable { .. } => Failure::NotServed(error.to_string()),
            _ => Failure::Final(error.to_string()),
        })?;
        match tokio::time::timeout(ANSWER_DEADLINE, call(channel)).await {
            Ok(answer) => answer.map_err(|status| self.explain(endpoint, &status)),
            Err(_) => Err(Failure::Unknown(format!("{endpoint}: no answer in {ANSWER_DEADLINE:?}"))),
        }
    }

    fn explain(&self, endpoint: &str, status: &Status) -> Failure {
        // Only a failure of the connection has a cause beneath it. The rest are the member's own words.
        if std::error::Error::source(status).is_some() {
            let hint = if self.cert.is_none() { " (if it uses TLS, give --cacert, --cert and --key)" } else { "" };
            return Failure::Unknown(format!(
                "the connection to {endpoint} failed: {}{hint}",
                client::root_cause(status)
            ));
        }
        let reason = format!("{endpoint}: {}", status.message());
        match status.code() {
            _ if NOT_PROPOSED.contains(&status.message()) => Failure::NotServed(reason),
            Code::InvalidArgument
            | Code::NotFound
            | Code::OutOfRange
            | Code::FailedPrecondition
            | Code::Unimplemented => Failure::Final(reason),
            _ => Failure::Unknown(reason),
        }
    }
}
