//! `epiraft watch`. If the member that serves the watch fails, the watch resumes on another from the next revision.

use std::io::{self, BufWriter, Write};
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use api::client::{self, Status, Streaming, TokenChannel};
use api::proto::watch_request::RequestUnion;
use api::proto::{Event, WatchCreateRequest, WatchRequest, WatchResponse};
use kv::KeyRange;

use super::endpoints::{Access, Failure, RETRY_DEADLINE, RETRY_PAUSE};
use super::keys::Keys;
use super::output::{Format, Query, print_json};

#[derive(Debug, clap::Args)]
pub struct Watch {
    #[command(flatten)]
    keys: Keys,
    /// Begin with the changes of this revision
    #[arg(long, alias = "rev", value_parser = clap::value_parser!(i64).range(1..))]
    revision: Option<i64>,
    /// Also print the key and value that each change replaced
    #[arg(long)]
    prev_kv: bool,
    #[command(flatten)]
    query: Query,
}

impl Watch {
    pub async fn run(self) -> Result<()> {
        let KeyRange { start, end } = self.keys.range();
        let mut request = WatchCreateRequest {
            key: start,
            range_end: end,
            start_revision: self.revision.unwrap_or_default(),
            prev_kv: self.prev_kv,
            progress_notify: true,
            ..WatchCreateRequest::default()
        };
        let Query { format, endpoints } = self.query;
        let mut broken: Option<Instant> = None;
        loop {
            match endpoints.send(Access::Read, async |channel| open(channel, request.clone()).await).await {
                Ok(responses) => {
                    let cause = follow(responses, &mut request.start_revision, format).await?;
                    let cause = cause.message();
                    eprintln!("epiraft: the watch broke off, and will resume from the next revision: {cause}");
                    broken = Some(Instant::now());
                }
                Err(error) if matches!(error.downcast_ref(), Some(Failure::Final(_))) => return Err(error),
                Err(error) if broken.is_none_or(|since| since.elapsed() > RETRY_DEADLINE) => return Err(error),
                Err(_) => {}
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

pub async fn open(channel: TokenChannel, watch: WatchCreateRequest) -> Result<Streaming<WatchResponse>, Status> {
    let first = WatchRequest { request_union: Some(RequestUnion::CreateRequest(watch)) };
    Ok(client::watch(channel, first).await?.1)
}

/// Prints events until the stream ends, and keeps `next` at the revision to resume from. Returns `Ok` with the cause if
/// the watch can resume on another member, and `Err` if it was cancelled or its revision was compacted.
async fn follow(mut responses: Streaming<WatchResponse>, next: &mut i64, format: Format) -> Result<Status> {
    loop {
        let response = match responses.message().await {
            Ok(Some(response)) => response,
            Ok(None) => return Ok(Status::unavailable("the member closed the stream")),
            Err(status) => return Ok(status),
        };
        if response.compact_revision != 0 {
            bail!(
                "revision {next} has been compacted; the oldest that can be watched is {}",
                response.compact_revision
            );
        }
        let denied = response.cancel_reason.ends_with("permission denied");
        let hint = if denied { "\nThe user needs a role that may read these keys." } else { "" };
        ensure!(!response.canceled, "the watch was refused: {}{hint}", response.cancel_reason);
        if format.json {
            response.events.iter().try_for_each(print_json)?;
        } else {
            print(&response.events)?;
        }
        let last = response.events.last().and_then(|event| event.kv.as_ref()).map(|change| change.mod_revision);
        if !response.created || *next == 0 {
            *next = (last.unwrap_or(response.header.unwrap_or_default().revision) + 1).max(*next);
        }
    }
}

fn print(events: &[Event]) -> io::Result<()> {
    let mut output = BufWriter::new(io::stdout());
    for event in events {
        writeln!(output, "{}", event.r#type().as_str_name())?;
        for held in event.prev_kv.iter().chain(&event.kv) {
            output.write_all(&[&held.key[..], b"\n", &held.value, b"\n"].concat())?;
        }
    }
    output.flush()
}
