//! Emulates a long link for TCP, which etcd's members use between them, with a proxy that delays the bytes.
//!
//! The kernel's TCP sees only loopback, and a proxy that merely delayed bytes would carry any amount in one round trip.
//! This proxy therefore does what TCP does on a long link with no loss. A connection takes one round trip to open. Its
//! window starts at ten segments, and doubles in each round trip until it reaches the limit of the sender's buffer.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

const FIRST_WINDOW_BYTES: usize = 10 * 1460;
const MAX_READ_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Link {
    pub round_trip: Duration,
    pub max_window_bytes: usize,
}

impl Link {
    /// Listens on `proxy`. The returned future forwards each connection to `member`, and ends only on failure.
    pub async fn listen(self, proxy: SocketAddr, member: SocketAddr) -> Result<impl Future<Output = ()> + use<>> {
        let listener = TcpListener::bind(proxy).await.with_context(|| format!("cannot listen on TCP {proxy}"))?;
        Ok(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                // A failed connection is closed, which is how its two ends learn of the failure.
                while connections.try_join_next().is_some() {}
                connections.spawn(self.forward(caller, member));
            }
        })
    }

    async fn forward(self, caller: TcpStream, member: SocketAddr) -> Result<()> {
        tokio::time::sleep(self.round_trip).await;
        let callee = TcpStream::connect(member).await?;
        caller.set_nodelay(true)?;
        callee.set_nodelay(true)?;
        let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.into_split(), callee.into_split());
        tokio::try_join!(self.carry(from_caller, to_callee), self.carry(from_callee, to_caller))?;
        Ok(())
    }

    /// Carries one direction of a connection until its sender closes it.
    async fn carry(self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> Result<()> {
        let one_way = self.round_trip / 2;
        let mut window_bytes = FIRST_WINDOW_BYTES.min(self.max_window_bytes);
        // The window bounds both queues, because each byte in them holds one permit.
        let window = &Semaphore::new(window_bytes);
        let (send, mut in_flight) = mpsc::unbounded_channel();
        let (acknowledge, mut acknowledgements) = mpsc::unbounded_channel();
        let read = async move {
            let mut buffer = vec![0; MAX_READ_BYTES];
            loop {
                drop(window.acquire().await?);
                let length = from.read(&mut buffer[..window.available_permits().min(MAX_READ_BYTES)]).await?;
                if length == 0 {
                    return anyhow::Ok(());
                }
                window.forget_permits(length);
                send.send((Instant::now() + one_way, buffer[..length].to_vec()))?;
            }
        };
        let deliver = async move {
            while let Some((due, bytes)) = in_flight.recv().await {
                sleep_until(due).await;
                to.write_all(&bytes).await?;
                acknowledge.send((Instant::now() + one_way, bytes.len()))?;
            }
            anyhow::Ok(to.shutdown().await?)
        };
        let open_window = async move {
            while let Some((due, length)) = acknowledgements.recv().await {
                sleep_until(due).await;
                let growth = length.min(self.max_window_bytes - window_bytes);
                window_bytes += growth;
                window.add_permits(length + growth);
            }
            anyhow::Ok(())
        };
        tokio::try_join!(read, deliver, open_window)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn bytes_arrive_whole_and_no_sooner_than_the_window_allows() {
        let link = Link { round_trip: Duration::from_millis(20), max_window_bytes: 2 * FIRST_WINDOW_BYTES };
        let (proxy, member) =
            tokio::try_join!(TcpListener::bind("127.0.0.1:0"), TcpListener::bind("127.0.0.1:0")).unwrap();
        let mut caller = TcpStream::connect(proxy.local_addr().unwrap()).await.unwrap();
        let (start, sent) = (Instant::now(), (0..9 * FIRST_WINDOW_BYTES).map(|at| at as u8).collect::<Vec<_>>());
        tokio::spawn(link.forward(proxy.accept().await.unwrap().0, member.local_addr().unwrap()));
        let mut received = Vec::new();
        let send = async { caller.write_all(&sent).await.and(caller.shutdown().await) };
        let receive = async { member.accept().await?.0.read_to_end(&mut received).await };
        tokio::time::timeout(Duration::from_secs(30), async { tokio::try_join!(send, receive) })
            .await
            .unwrap()
            .unwrap();
        assert_eq!(received, sent);
        // One round trip opens the connection, four carry the first seven windows' worth, and the rest goes one way.
        assert!(start.elapsed() >= link.round_trip * 11 / 2);
    }
}
