//! Counts the UDP traffic of all links.

use quinn::Connection;

/// The UDP payload of all links since the network started, including acknowledgements and retransmissions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub datagrams_sent: u64,
    pub datagrams_received: u64,
}

/// Adds up the traffic of the open connections and of those that have ended.
#[derive(Default)]
pub(crate) struct TrafficMeter {
    live: Vec<Connection>,
    past: Traffic,
}

impl TrafficMeter {
    pub fn total(&self) -> Traffic {
        self.live.iter().fold(self.past, add_traffic)
    }

    pub fn on_link_up(&mut self, connection: Connection) {
        self.live.push(connection);
    }

    pub fn on_link_down(&mut self, connection: &Connection) {
        self.live.retain(|live| live.stable_id() != connection.stable_id());
        self.past = add_traffic(self.past, connection);
    }
}

fn add_traffic(total: Traffic, connection: &Connection) -> Traffic {
    let statistics = connection.stats();
    Traffic {
        bytes_sent: total.bytes_sent + statistics.udp_tx.bytes,
        bytes_received: total.bytes_received + statistics.udp_rx.bytes,
        datagrams_sent: total.datagrams_sent + statistics.udp_tx.datagrams,
        datagrams_received: total.datagrams_received + statistics.udp_rx.datagrams,
    }
}
