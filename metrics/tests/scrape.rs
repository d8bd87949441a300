//! Scrapes a real endpoint.

use std::io::{ErrorKind, Write};
use std::process::{Command, Stdio};

use epiraft_metrics::{Metrics, serve};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

async fn fetch(path: &str) -> String {
    let metrics = Metrics::new();
    metrics.term.set(7);
    metrics.role.with_label_values(&["leader"]).set(1);
    metrics.request_latency.with_label_values(&["Put"]).observe(0.001);
    for counters in [
        &metrics.messages_sent,
        &metrics.bytes_sent,
        &metrics.messages_received,
        &metrics.bytes_received,
        &metrics.peer_refusals,
        &metrics.request_refusals,
    ] {
        counters.with_label_values(&["some"]).inc();
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    tokio::spawn(serve(listener, metrics));
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: member\r\n\r\n").as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

#[tokio::test]
async fn a_scrape_has_values_and_fractional_cpu_seconds() {
    let response = fetch("/metrics").await;
    assert!(response.contains("\nepiraft_term 7\n"), "{response}");
    let cpu = response.lines().find_map(|line| line.strip_prefix("process_cpu_seconds_total ")).unwrap();
    assert!(cpu.parse::<f64>().unwrap().fract() > 0.0, "{cpu}");
}

#[tokio::test]
async fn other_paths_are_not_found() {
    assert!(fetch("/").await.starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn promtool_accepts_every_metric() {
    let response = fetch("/metrics").await;
    let (_, body) = response.split_once("\r\n\r\n").unwrap();
    let mut promtool = match Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn() {
        Err(error) if error.kind() == ErrorKind::NotFound => return eprintln!("skipped: promtool is not installed"),
        started => started.unwrap(),
    };
    promtool.stdin.take().unwrap().write_all(body.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}
