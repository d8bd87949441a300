//! Looks up a peer's host name in the background, and remembers the last answer.
//!
//! A name server that does not answer blocks a lookup for many seconds, and DNS often fails together with the rest of
//! the network. The peer has seldom moved in the meantime, so a dial uses the last known address while the lookup is
//! under way.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

/// How long a dial waits for a fresh DNS answer before it uses the last known one.
const FRESH_ANSWER_WAIT: Duration = Duration::from_millis(50);

#[derive(Default)]
struct State {
    /// The addresses from the last lookup that found any.
    known: Vec<SocketAddr>,
    /// Why the last lookup failed, if it did.
    failure: Option<String>,
    is_under_way: bool,
}

/// A `host:port`, with the results of looking it up.
pub(crate) struct Lookup {
    pub address: String,
    state: watch::Sender<State>,
}

impl Lookup {
    pub fn new(address: String) -> Arc<Self> {
        let known = Vec::from_iter(address.parse());
        Arc::new(Self { address, state: watch::Sender::new(State { known, ..State::default() }) })
    }

    /// Whether `found` is true for any of the host's last known addresses.
    pub fn is_known_at(&self, found: impl Fn(&SocketAddr) -> bool) -> bool {
        self.state.borrow().known.iter().any(found)
    }

    /// Starts a lookup, unless one is under way or the host is an IP address. Only one runs at a time, because a lookup
    /// occupies a thread and continues even if the dial that wanted it is dropped.
    pub fn refresh(self: &Arc<Self>) {
        let is_host_name = self.address.parse::<SocketAddr>().is_err();
        if !is_host_name || !self.state.send_if_modified(|state| !std::mem::replace(&mut state.is_under_way, true)) {
            return;
        }
        let this = self.clone();
        tokio::spawn(async move {
            let answer = tokio::net::lookup_host(&this.address).await.map(Vec::from_iter);
            this.state.send_modify(|state| {
                state.is_under_way = false;
                match answer {
                    Ok(found) if found.is_empty() => state.failure = Some("the host name has no IP address".to_owned()),
                    Ok(found) => (state.known, state.failure) = (found, None),
                    Err(cause) => {
                        if state.failure.is_none() && !state.known.is_empty() {
                            let address = &this.address;
                            tracing::warn!(
                                "the DNS lookup of {address} failed, so its last known IP address is used: {cause}"
                            );
                        }
                        state.failure = Some(cause.to_string());
                    }
                }
            });
        });
    }

    /// Waits for a lookup to finish, and returns its result. If a lookup is already under way, this waits for that one
    /// and starts no other.
    pub async fn fresh(self: &Arc<Self>) -> Result<Vec<SocketAddr>, String> {
        self.refresh();
        self.until(|state| !state.is_under_way).await;
        let state = self.state.borrow();
        state.failure.clone().map_or_else(|| Ok(state.known.clone()), Err)
    }

    /// Returns a fresh answer if one comes promptly, and otherwise the last known addresses. If no address is known
    /// yet, this waits for the lookup to finish.
    pub async fn fresh_or_last_known(self: &Arc<Self>) -> Result<Vec<SocketAddr>, String> {
        let known = self.state.borrow().known.clone();
        if known.is_empty() {
            return self.fresh().await;
        }
        Ok(tokio::time::timeout(FRESH_ANSWER_WAIT, self.fresh()).await.ok().and_then(Result::ok).unwrap_or(known))
    }

    /// Waits until a lookup shows that the host name no longer resolves to `address`.
    pub async fn until_address_dropped(&self, address: SocketAddr) {
        self.until(|state| !state.known.contains(&address)).await;
    }

    async fn until(&self, condition: impl FnMut(&State) -> bool) {
        // The sender is a field of `self`, so the channel cannot close meanwhile.
        let _ = self.state.subscribe().wait_for(condition).await;
    }
}
