//! `put`, `get`, `del` and `compact`. Keys and values pass through as bytes, whatever their encoding.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, ensure};
use api::client;
use api::proto::{CompactionRequest, DeleteRangeRequest, PutRequest, RangeRequest};
use bytes::Bytes;
use kv::KeyRange;

use super::endpoints::Access;
use super::lease::{self, LeaseId};
use super::output::{Query, print_json};

#[derive(Debug, clap::Args)]
pub struct Put {
    /// The key to write
    key: OsString,
    /// The value; read from standard input if left out
    value: Option<OsString>,
    /// Delete the key after this time, in seconds or as in 5m; the key gets a lease of its own
    #[arg(long, value_parser = lease::seconds)]
    ttl: Option<i64>,
    /// Attach the key to this lease
    #[arg(long, value_name = "ID", conflicts_with = "ttl")]
    lease: Option<LeaseId>,
    #[command(flatten)]
    query: Query,
}

#[derive(Debug, clap::Args)]
pub struct Get {
    #[command(flatten)]
    keys: Keys,
    /// Read the store as it was at this revision
    #[arg(long, alias = "rev", value_parser = clap::value_parser!(i64).range(1..))]
    revision: Option<i64>,
    /// Print at most this many keys
    #[arg(long, value_parser = clap::value_parser!(i64).range(1..))]
    limit: Option<i64>,
    /// Read the member's own copy, which needs no quorum and may be stale
    #[arg(long)]
    serializable: bool,
    /// Print only keys
    #[arg(long)]
    keys_only: bool,
    /// Print only values
    #[arg(long, alias = "print-value-only", conflicts_with_all = ["keys_only", "json"])]
    values_only: bool,
    #[command(flatten)]
    query: Query,
}

#[derive(Debug, clap::Args)]
pub struct Delete {
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    query: Query,
}

#[derive(Debug, clap::Args)]
pub struct Compact {
    /// The oldest revision to keep
    #[arg(value_parser = clap::value_parser!(i64).range(1..))]
    revision: i64,
    #[command(flatten)]
    query: Query,
}

/// The arguments that select one key or a range of keys.
#[derive(Debug, clap::Args)]
pub struct Keys {
    /// The key, or the first key of a range
    key: OsString,
    /// Select every key from KEY up to, but not including, this one
    end: Option<OsString>,
    /// Select every key that begins with KEY
    #[arg(long, conflicts_with = "end")]
    prefix: bool,
}

impl Keys {
    pub fn range(self) -> KeyRange {
        let start = bytes(self.key);
        if self.prefix {
            KeyRange::prefix(start)
        } else {
            KeyRange { start, end: self.end.map(bytes).unwrap_or_default() }
        }
    }
}

impl Put {
    pub async fn run(self) -> Result<()> {
        let value = self.value.map_or_else(read_value, |value| Ok(bytes(value)))?;
        let lease = match self.ttl {
            Some(seconds) => lease::grant(&self.query.endpoints, seconds).await?.id,
            None => self.lease.map_or(0, |lease| lease.0),
        };
        let request = PutRequest { key: bytes(self.key), value, lease, ..PutRequest::default() };
        let call = async |channel| client::kv(channel).put(request.clone()).await;
        self.query.format.print(self.query.endpoints.send(Access::Write, call).await?.get_ref(), ["OK"])
    }
}

impl Get {
    pub async fn run(self) -> Result<()> {
        let KeyRange { start, end } = self.keys.range();
        let request = RangeRequest {
            key: start,
            range_end: end,
            revision: self.revision.unwrap_or_default(),
            limit: self.limit.unwrap_or_default(),
            serializable: self.serializable,
            keys_only: self.keys_only,
            ..RangeRequest::default()
        };
        let call = async |channel| client::kv(channel).range(request.clone()).await;
        let found = self.query.endpoints.send(Access::Read, call).await?.into_inner();
        if self.query.format.json {
            return print_json(&found);
        }
        let mut output = BufWriter::new(io::stdout());
        for held in &found.kvs {
            let lines = [(!self.values_only).then_some(&held.key), (!self.keys_only).then_some(&held.value)];
            for line in lines.into_iter().flatten() {
                output.write_all(line)?;
                output.write_all(b"\n")?;
            }
        }
        Ok(output.flush()?)
    }
}

impl Delete {
    pub async fn run(self) -> Result<()> {
        let KeyRange { start, end } = self.keys.range();
        let request = DeleteRangeRequest { key: start, range_end: end, prev_kv: false };
        let call = async |channel| client::kv(channel).delete_range(request.clone()).await;
        let response = self.query.endpoints.send(Access::Write, call).await?.into_inner();
        self.query.format.print(&response, [response.deleted])
    }
}

impl Compact {
    pub async fn run(self) -> Result<()> {
        let request = CompactionRequest { revision: self.revision, physical: false };
        let call = async |channel| client::kv(channel).compact(request).await;
        let response = self.query.endpoints.send(Access::Write, call).await?.into_inner();
        self.query.format.print(&response, [format!("Compacted the history before revision {}.", self.revision)])
    }
}

fn bytes(argument: OsString) -> Bytes {
    argument.into_vec().into()
}

fn read_value() -> Result<Bytes> {
    ensure!(!io::stdin().is_terminal(), "no value: give it after the key, or pipe it in");
    let mut value = Vec::new();
    let limit = api::Limits::REQUEST_BYTES_CEILING;
    io::stdin().take(limit as u64 + 1).read_to_end(&mut value).context("cannot read the value from standard input")?;
    ensure!(value.len() <= limit, "the value is longer than the {limit} bytes that a request may have");
    Ok(value.into())
}
