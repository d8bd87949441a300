//! Helpers for tests that run real endpoints on loopback addresses, connected directly or through a relay that can be
//! cut.

mod hints;
mod links;
mod membership;
mod names;
mod refusals;
mod reloads;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use protocol::MemberId;
use tokio::net::UdpSocket;

use crate::{Authority, Credentials, Event, Frame, Issued, Lane, Membership, Network, Options, Peer};

const CLUSTER: u64 = 7;
const LINK_TIMEOUT: Duration = Duration::from_millis(400);

async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// A CA and a loopback subnet for one test. Member `n` is named `mn`.
struct TestCluster {
    authority: Authority,
    subnet: u8,
    link_timeout: Duration,
    min_silence: Option<Duration>,
}

impl TestCluster {
    fn new() -> Self {
        static SUBNETS: AtomicU8 = AtomicU8::new(0);
        let subnet = SUBNETS.fetch_add(1, Ordering::Relaxed);
        Self { authority: Authority::generate(CLUSTER).unwrap(), subnet, link_timeout: LINK_TIMEOUT, min_silence: None }
    }

    fn address(&self, number: u16) -> SocketAddr {
        let port = 10_000 + (std::process::id() % 20_000) as u16;
        SocketAddr::from(([127, 1, self.subnet, number as u8], port))
    }

    fn credentials(&self, issued: &Issued) -> Credentials {
        let ca = self.authority.own().certificate;
        Credentials::from_pem(ca.as_bytes(), issued.certificate.as_bytes(), issued.key.as_bytes()).unwrap()
    }

    fn member_credentials(&self, number: u16) -> Credentials {
        self.credentials(&self.authority.issue_member(&format!("m{number}"), &[]).unwrap())
    }

    fn peer(&self, number: u16) -> Peer {
        let (name, address) = (format!("m{number}"), self.address(number).to_string());
        Peer { id: MemberId(number), name, address, configured: None, folder: None }
    }

    fn options(&self, number: u16, peers: Vec<Peer>) -> Options {
        Options {
            cluster: CLUSTER,
            name: format!("m{number}"),
            listen: self.address(number),
            credentials: self.member_credentials(number),
            peers: peers.into_iter().filter(|peer| peer.id.0 != number).chain([self.peer(number)]).collect(),
            membership: Membership::default(),
            link_timeout: self.link_timeout,
            min_silence: self.min_silence,
        }
    }

    fn start(&self, number: u16, peers: Vec<Peer>) -> Member {
        Member::start(self.options(number, peers)).unwrap()
    }

    async fn wired_pair(&self) -> ([Member; 2], Arc<Wire>) {
        let wire = Wire::between([self.address(1), self.address(2)]).await;
        let members = [self.start(1, vec![wire.to(self.peer(2))]), self.start(2, vec![wire.to(self.peer(1))])];
        until("the pair is linked", || members[0].is_up(2) && members[1].is_up(1)).await;
        (members, wire)
    }
}

#[derive(Debug, PartialEq)]
struct Datagrams {
    sent: u64,
    received: u64,
}

struct Member {
    network: Network,
    messages: Arc<Mutex<Vec<Bytes>>>,
    events: Arc<Mutex<Vec<Event>>>,
}

impl Member {
    fn start(options: Options) -> Result<Self, crate::Error> {
        let (messages, events) = <(Arc<Mutex<Vec<_>>>, Arc<Mutex<Vec<_>>>)>::default();
        let (received, reported) = (messages.clone(), events.clone());
        let on_message = move |_, message, _| received.lock().push(message);
        let network = Network::start(options, on_message, move |event| reported.lock().push(event))?;
        Ok(Self { network, messages, events })
    }

    /// Forgets the messages and events so far.
    fn clear(&self) {
        self.messages.lock().clear();
        self.events.lock().clear();
    }

    fn send(&self, to: u16, lane: Lane, message: impl Into<Bytes>) -> bool {
        self.network.send(MemberId(to), lane, Frame::encode(&message.into()).unwrap())
    }

    /// How many UDP datagrams this member has sent and received on its link to member `number`. Both are zero
    /// while there is no link.
    fn datagrams(&self, number: u16) -> Datagrams {
        let statistics = self.network.link(MemberId(number)).map(|link| link.connection.stats()).unwrap_or_default();
        Datagrams { sent: statistics.udp_tx.datagrams, received: statistics.udp_rx.datagrams }
    }

    fn collect<T>(&self, pick: impl FnMut(&Event) -> Option<T>) -> Vec<T> {
        self.events.lock().iter().filter_map(pick).collect()
    }

    fn messages(&self) -> Vec<Bytes> {
        self.messages.lock().clone()
    }

    fn refusals(&self) -> Vec<&'static str> {
        self.collect(|event| if let Event::Refused { reason } = event { Some(*reason) } else { None })
    }

    /// The changes of the link to member `number`, in order: true for each `Up` and false for each `Down`.
    fn link_changes(&self, number: u16) -> Vec<bool> {
        self.collect(|event| match event {
            Event::Up { peer, .. } if peer.0 == number => Some(true),
            Event::Down { peer } if peer.0 == number => Some(false),
            _ => None,
        })
    }

    fn is_up(&self, number: u16) -> bool {
        self.link_changes(number).last() == Some(&true)
    }

    fn was_down(&self, number: u16) -> bool {
        self.link_changes(number).contains(&false)
    }
}

/// Forwards datagrams between two addresses, over a path with IPv6's smallest MTU.
struct Wire {
    address: SocketAddr,
    /// Whether each direction is cut, indexed by the end that sends.
    cut: [AtomicBool; 2],
    lossy: AtomicBool,
}

impl Wire {
    const MAX_PAYLOAD_BYTES: usize = 1280 - 48;

    async fn between(ends: [SocketAddr; 2]) -> Arc<Self> {
        let socket = UdpSocket::bind((ends[0].ip(), 0)).await.unwrap();
        let address = socket.local_addr().unwrap();
        let wire = Arc::new(Self { address, cut: Default::default(), lossy: false.into() });
        let state = wire.clone();
        tokio::spawn(async move {
            let mut buffer = [0; 2048];
            while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
                let sender = usize::from(from == ends[1]);
                let lost = state.lossy.load(Ordering::Relaxed) && rand::random_bool(0.15);
                if length <= Self::MAX_PAYLOAD_BYTES && !lost && !state.cut[sender].load(Ordering::Relaxed) {
                    socket.send_to(&buffer[..length], ends[1 - sender]).await.unwrap();
                }
            }
        });
        wire
    }

    fn to(&self, peer: Peer) -> Peer {
        Peer { address: self.address.to_string(), ..peer }
    }

    fn set_cut(&self, from: [bool; 2]) {
        self.cut.iter().zip(from).for_each(|(direction, cut)| direction.store(cut, Ordering::Relaxed));
    }
}
