//! Emulates a wide-area network without root. The UDP datagrams between zones pass through this process, which delays
//! them, drops some, and can cut links.
//!
//! Each member dials a proxy socket for each peer in another zone. A datagram that `a` sends to its proxy for `b`
//! reaches `b` from `b`'s proxy for `a`. Each of the two therefore sees one fixed address for the other.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use crate::cluster::replace;
use crate::statistics::ratio;

/// The first port of the proxy sockets. It lies below the ephemeral ports that Linux assigns.
const FIRST_PORT: u16 = 20_000;
/// How many datagrams one direction of one link can hold. Further datagrams are dropped.
const MAX_DATAGRAMS_IN_FLIGHT: usize = 8192;
const MAX_DATAGRAM_BYTES: usize = 1500;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Between zones")]
pub struct Conditions {
    /// How many zones there are. Members are assigned to them round-robin
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(2..))]
    pub zones: u8,
    /// The round-trip time between zones. The granularity of timers adds a millisecond or two
    #[arg(long, default_value_t = 80)]
    pub round_trip_ms: u16,
    /// How much the one-way delay may vary, up or down. A link never reorders datagrams
    #[arg(long, default_value_t = 4)]
    pub jitter_ms: u16,
    /// The percentage of datagrams that are dropped in each direction
    #[arg(long, default_value_t = 1.0)]
    pub loss_percent: f64,
    /// The seed of the random jitter and losses
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Conditions {
    pub const POOR: Self = Self { zones: 3, round_trip_ms: 80, jitter_ms: 20, loss_percent: 5.0, seed: 1 };

    /// Returns conditions with no delay or loss and with each member in its own zone, so that every link can be cut.
    pub fn none_between(members: u8) -> Self {
        Self { zones: members, round_trip_ms: 0, jitter_ms: 0, loss_percent: 0.0, seed: 1 }
    }
}

/// Counters of the traffic between zones.
#[derive(Clone, Copy, Default)]
pub struct ZoneTraffic {
    /// The bytes of UDP payload that were sent, including those of dropped datagrams.
    pub bytes: u64,
    lost: u64,
    delivered: u64,
    total_delay: Duration,
}

impl ZoneTraffic {
    /// Returns the measured round-trip time, which is twice the mean time for which a datagram was held.
    pub fn round_trip_milliseconds(self) -> Option<f64> {
        ratio(self.total_delay.as_secs_f64() * 2e3, self.delivered as f64)
    }

    pub fn loss_percent(self) -> Option<f64> {
        ratio(self.lost as f64 * 100.0, (self.lost + self.delivered) as f64)
    }
}

#[derive(Clone, Default)]
struct Meter(Arc<Mutex<ZoneTraffic>>);

impl Meter {
    fn lock(&self) -> MutexGuard<'_, ZoneTraffic> {
        self.0.lock().expect("counting does not panic")
    }
}

/// The emulated network. It forwards datagrams until it is dropped, and does so on its own thread so that the load
/// generator cannot delay them.
pub struct EmulatedNetwork {
    members: Vec<SocketAddr>,
    conditions: Conditions,
    meter: Meter,
    /// For each direction of each link: its sender, its receiver, and whether it is cut.
    cuts: Vec<(usize, usize, Arc<AtomicBool>)>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl EmulatedNetwork {
    /// Starts the proxies. `members` holds the address on which each member listens for peers.
    pub fn start(members: Vec<SocketAddr>, conditions: Conditions) -> Result<Self> {
        ensure!((0.0..100.0).contains(&conditions.loss_percent), "--loss-percent must be at least 0 and under 100");
        ensure!(
            conditions.jitter_ms <= conditions.round_trip_ms / 2,
            "--jitter-ms must be at most half of --round-trip-ms"
        );
        let mut network = Self { members, conditions, meter: Meter::default(), cuts: Vec::new(), running: None };
        let mut random = StdRng::seed_from_u64(conditions.seed);
        let mut links = Vec::new();
        for (one, other) in (0..network.members.len()).flat_map(|one| (0..one).map(move |other| (one, other))) {
            if network.zone(one) != network.zone(other) {
                let mut end = |from, to| {
                    let is_cut = Arc::new(AtomicBool::new(false));
                    network.cuts.push((from, to, is_cut.clone()));
                    anyhow::Ok((bind(network.address(from, to))?, network.members[from], is_cut))
                };
                links.push([end(one, other)?, end(other, one)?]);
            }
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (meter, (stop, stopped)) = (network.meter.clone(), oneshot::channel());
        let thread = std::thread::spawn(move || {
            runtime.block_on(async {
                for ends in links {
                    let ends = ends.map(|(socket, member, is_cut)| {
                        (Arc::new(UdpSocket::from_std(socket).expect("the runtime has I/O")), member, is_cut)
                    });
                    for (from, to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
                        let (queue, in_flight) = mpsc::channel(MAX_DATAGRAMS_IN_FLIGHT);
                        let random = StdRng::seed_from_u64(random.random());
                        tokio::spawn(accept(from.0.clone(), from.2.clone(), queue, conditions, random, meter.clone()));
                        tokio::spawn(deliver(in_flight, to.0.clone(), to.1, meter.clone()));
                    }
                }
                let _ = stopped.await;
            });
        });
        network.running = Some((stop, thread));
        Ok(network)
    }

    pub fn zone(&self, member: usize) -> usize {
        member % usize::from(self.conditions.zones)
    }

    /// Returns the address that member `from` must dial to reach member `to`.
    pub fn address(&self, from: usize, to: usize) -> SocketAddr {
        match self.zone(from) == self.zone(to) {
            true => self.members[to],
            false => SocketAddr::new(self.members[to].ip(), FIRST_PORT + from as u16),
        }
    }

    /// Rewrites the config file of member `from`, so that the member dials its peers through the proxies. With
    /// `names_zones`, the file also gives each peer's zone.
    pub fn route(&self, from: usize, config: String, names_zones: bool) -> Result<String> {
        self.members.iter().enumerate().try_fold(config, |config, (to, direct)| {
            let zone = if names_zones { format!("\nzone = \"z{}\"", self.zone(to)) } else { String::new() };
            replace(
                &config,
                &format!("address = \"{direct}\""),
                &format!("address = \"{}\"{zone}", self.address(from, to)),
            )
        })
    }

    /// Cuts each direction of each link between zones for which `carries(sender, receiver)` is false.
    pub fn keep_only(&self, carries: impl Fn(usize, usize) -> bool) {
        self.cuts.iter().for_each(|(from, to, is_cut)| is_cut.store(!carries(*from, *to), Ordering::Relaxed));
    }

    /// Returns the traffic since the previous call, and resets the counters.
    pub fn take_zone_traffic(&self) -> ZoneTraffic {
        std::mem::take(&mut self.meter.lock())
    }
}

impl Drop for EmulatedNetwork {
    /// Waits for the sockets to close, because the next cluster binds the same addresses.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn bind(address: SocketAddr) -> Result<std::net::UdpSocket> {
    let socket = std::net::UdpSocket::bind(address).with_context(|| format!("cannot listen on UDP {address}"))?;
    socket.set_nonblocking(true)?;
    // Enlarge the receive buffer, because a datagram that overflowed it would be lost without being counted.
    rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
    Ok(socket)
}

struct Datagram {
    payload: Vec<u8>,
    sent: Instant,
    delay: Duration,
}

/// Receives the datagrams of one direction of a link, and either drops each one or queues it with a random delay.
async fn accept(
    socket: Arc<UdpSocket>,
    is_cut: Arc<AtomicBool>,
    queue: mpsc::Sender<Datagram>,
    conditions: Conditions,
    mut random: StdRng,
    meter: Meter,
) {
    let one_way = Duration::from_millis(conditions.round_trip_ms.into()) / 2;
    let jitter = Duration::from_millis(conditions.jitter_ms.into());
    let mut buffer = [0; MAX_DATAGRAM_BYTES];
    while let Ok(length) = socket.recv(&mut buffer).await {
        let delay = random.random_range(one_way - jitter..=one_way + jitter);
        let datagram = Datagram { payload: buffer[..length].to_vec(), sent: Instant::now(), delay };
        let lost = is_cut.load(Ordering::Relaxed)
            || random.random_bool(conditions.loss_percent / 100.0)
            || queue.try_send(datagram).is_err();
        let mut zone_traffic = meter.lock();
        zone_traffic.bytes += length as u64;
        zone_traffic.lost += u64::from(lost);
    }
}

/// Sends each queued datagram on to `member` once its delay has passed.
async fn deliver(mut in_flight: mpsc::Receiver<Datagram>, socket: Arc<UdpSocket>, member: SocketAddr, meter: Meter) {
    while let Some(Datagram { payload, sent, delay }) = in_flight.recv().await {
        tokio::time::sleep_until(sent + delay).await;
        let outcome = socket.send_to(&payload, member).await;
        let mut zone_traffic = meter.lock();
        if outcome.is_ok() {
            zone_traffic.delivered += 1;
            zone_traffic.total_delay += sent.elapsed();
        } else {
            zone_traffic.lost += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_arrive_delayed_and_in_order_from_the_proxy_and_are_counted() {
        let ends = [1, 2].map(|host| std::net::UdpSocket::bind(format!("127.255.0.{host}:0")).unwrap());
        let conditions = Conditions { zones: 2, round_trip_ms: 60, jitter_ms: 10, loss_percent: 0.0, seed: 1 };
        let network =
            EmulatedNetwork::start(ends.iter().map(|end| end.local_addr().unwrap()).collect(), conditions).unwrap();
        ends[1].set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let start = Instant::now();
        (0..20).for_each(|number| drop(ends[0].send_to(&[number; 3], network.address(0, 1))));
        for number in 0..20 {
            let mut buffer = [0; 3];
            assert_eq!(ends[1].recv_from(&mut buffer).unwrap(), (3, network.address(1, 0)));
            assert_eq!(buffer, [number; 3]);
            assert!(start.elapsed() >= Duration::from_millis(20));
        }
        assert_eq!(network.take_zone_traffic().bytes, 60);
    }
}
