//! Puts a long link between n0 and n1, with a proxy that delays their datagrams. Not every kernel has tc's netem.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{Cluster, PEER_PORT};

const ROUND_TRIP: Duration = Duration::from_millis(150);
/// The port on which the members really listen. The proxy takes their registered addresses.
const HIDDEN_PORT: u16 = PEER_PORT + 10;
/// The link drops datagrams beyond this many in one direction.
const MAX_DATAGRAMS_IN_FLIGHT: usize = 16 << 10;
const SOCKET_BUFFER_BYTES: usize = 16 << 20;
/// The most that a member sends in one round trip if it transfers nothing.
const IDLE_BYTES: usize = 8 << 10;

#[derive(Default)]
struct State {
    is_cut: AtomicBool,
    is_dropped: AtomicBool,
    /// The bytes that n0 has sent in each span of one round trip.
    sent: Mutex<Vec<usize>>,
}

/// The proxy, which runs until it is dropped.
pub struct LongLink(Arc<State>);

impl LongLink {
    /// Makes a member listen behind the proxy from its next start on.
    pub fn hide(cluster: &Cluster, member: usize) {
        let [registered, hidden] =
            [PEER_PORT, HIDDEN_PORT].map(|port| format!(r#"peer = "{}:{port}""#, cluster.subnet.host(member)));
        cluster.edit_config(member, &registered, &hidden);
    }

    /// A datagram for one member's registered address reaches that member from the other's registered address.
    pub fn start(cluster: &Cluster) -> Self {
        let (state, began) = (Arc::<State>::default(), Instant::now());
        let sockets = [0, 1].map(|member| UdpSocket::bind((cluster.subnet.host(member), PEER_PORT)).unwrap());
        for to in [0, 1] {
            let [entrance, exit] = [to, 1 - to].map(|member| sockets[member].try_clone().unwrap());
            // With the default buffer the proxy would lose most of a burst, and the sender would slow down.
            rustix::net::sockopt::set_socket_recv_buffer_size_force(&entrance, SOCKET_BUFFER_BYTES).unwrap();
            entrance.set_read_timeout(Some(ROUND_TRIP)).unwrap();
            let (state, (queue, in_flight)) = (state.clone(), mpsc::sync_channel(MAX_DATAGRAMS_IN_FLIGHT));
            thread::spawn(move || {
                let mut buffer = vec![0; 64 << 10];
                while !state.is_dropped.load(Relaxed) {
                    let Some(length) = entrance.recv(&mut buffer).ok().filter(|_| !state.is_cut.load(Relaxed)) else {
                        continue;
                    };
                    let _ = queue.try_send((Instant::now() + ROUND_TRIP / 2, buffer[..length].to_vec()));
                    if to == 1 {
                        let span = began.elapsed().div_duration_f64(ROUND_TRIP) as usize;
                        let mut sent = state.sent.lock().unwrap();
                        sent.resize(span + 1, 0);
                        sent[span] += length;
                    }
                }
            });
            let member = SocketAddr::from((cluster.subnet.host(to), HIDDEN_PORT));
            thread::spawn(move || {
                for (due, datagram) in in_flight {
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    let _ = exit.send_to(&datagram, member);
                }
            });
        }
        Self(state)
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.0.is_cut.store(is_cut, Relaxed);
    }

    /// Returns in how many round trips n0 has sent more than its heartbeats. Time in which the link was not up yet, or the
    /// machine stalled, therefore does not count.
    pub fn busy_round_trips(&self) -> usize {
        let sent = self.0.sent.lock().unwrap();
        eprintln!("KiB in each round trip: {:?}", Vec::from_iter(sent.iter().map(|bytes| bytes >> 10)));
        sent.iter().filter(|&&bytes| bytes > IDLE_BYTES).count()
    }
}

impl Drop for LongLink {
    fn drop(&mut self) {
        self.0.is_dropped.store(true, Relaxed);
    }
}
