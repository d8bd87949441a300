//! gRPC, with and without TLS.

use epiraft_api::client::{self, Tls};
use epiraft_api::proto::{PutRequest, RangeRequest};

use crate::member::{Kind, with_member};

#[test]
fn a_port_with_tls_serves_only_clients_with_a_certificate() {
    with_member(Kind::AloneWithTls, async |member| {
        let served = async |tls: Tls| {
            let Ok(channel) = client::connect(&member.address.to_string(), &tls).await else { return false };
            client::kv(channel).put(PutRequest { key: "k".into(), ..PutRequest::default() }).await.is_ok()
        };
        assert!(!served(Tls::default()).await);
        assert!(!served(Tls { ca: member.tls.ca.clone(), ..Tls::default() }).await);
        assert!(served(member.tls.clone()).await);
    });
}

#[test]
fn a_scan_too_long_for_the_serving_thread_returns_everything() {
    with_member(Kind::Alone, async |member| {
        let mut kv = client::kv(client::connect(&member.address.to_string(), &Tls::default()).await.unwrap());
        // The 300 values also exceed 4 MiB in total, which is the default limit of tonic's clients on a response.
        for number in 0..300 {
            let (key, value) = (format!("k{number:03}").into(), vec![0; 16_000].into());
            kv.put(PutRequest { key, value, ..PutRequest::default() }).await.unwrap();
        }
        let everything = RangeRequest { key: "k".into(), range_end: "l".into(), ..RangeRequest::default() };
        let found = kv.range(everything).await.unwrap().into_inner();
        assert_eq!((found.count, found.kvs.len(), &found.kvs[299].key[..]), (300, 300, &b"k299"[..]));
    });
}
