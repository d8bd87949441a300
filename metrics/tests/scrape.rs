//! Scrapes a real endpoint.

use epiraft_metrics::{Metrics, Overview, serve};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[derive(Clone)]
struct Idle;

impl epiraft_metrics::Member for Idle {
    async fn overview(&self) -> Overview {
        Overview::default()
    }

    async fn probe(&self, _: &hyper::Uri) -> Option<(hyper::StatusCode, &'static str, String)> {
        None
    }
}

async fn fetch(path: &str) -> String {
    let metrics = Metrics::new();
    metrics.term.set(7);
    metrics.member_lag.with_label_values(&["a\"} 1\nb"]).set(2);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    tokio::spawn(serve(listener, metrics, Idle));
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

#[cfg(target_os = "linux")]
#[tokio::test]
async fn open_files_are_counted_beside_their_limit() {
    let held: Vec<_> = (0..100).map(|_| std::fs::File::open("/dev/null").unwrap()).collect();
    let response = fetch("/metrics").await;
    let value = |name| response.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse::<u64>().unwrap();
    // The tests beside this one hold a few more.
    assert!((held.len()..2 * held.len()).contains(&(value("process_open_fds ") as usize)), "{response}");
    assert_eq!(Some(value("process_max_fds ")), rustix::process::getrlimit(rustix::process::Resource::Nofile).current);
}

#[tokio::test]
async fn a_name_cannot_leave_its_label() {
    assert!(fetch("/metrics").await.contains(r#"epiraft_member_lag_entries{peer="a\"} 1\nb"} 2"#));
}

#[tokio::test]
async fn the_page_may_load_and_run_nothing() {
    let response = fetch("/").await;
    assert!(response.contains("content-security-policy: default-src 'none';"), "{response}");
    assert!(response.contains("No leader") && !response.contains("unsafe-"), "{response}");
}

#[tokio::test]
async fn other_paths_are_not_found() {
    assert!(fetch("/keys").await.starts_with("HTTP/1.1 404"));
}
