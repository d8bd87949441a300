//! What dialling and accepting share: the limits on a handshake, and the explanation of a connection that has failed.

use std::net::SocketAddr;
use std::sync::Arc;

use quinn::{ConnectionError, TransportErrorCode};
use rustls::AlertDescription;

use super::duplicates;
use super::state::Mesh;
use crate::quic::endpoint::Tls;
use crate::refusal::{REFUSED, Refusal};

/// The time limit of a handshake after the other side has answered, as a multiple of `link_timeout`. The limit is
/// generous because both sides have already spent CPU on the handshake, and starting again on a busy machine only adds
/// work.
pub(crate) const HANDSHAKE_LINK_TIMEOUTS: u32 = 10;

/// Why a connection did not become a link. The messages go into the log.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum ConnectError {
    #[error("no answer; the peer may be down, or UDP to its address may be blocked")]
    NoAnswer,
    #[error("the peer answered, but the handshake timed out")]
    TimedOut,
    #[error("this member refused the peer: {0}")]
    RefusedByUs(Refusal),
    #[error("the peer refused this member: {0}")]
    RefusedByPeer(Refusal),
    #[error("{0}")]
    Other(String),
}

impl ConnectError {
    /// Whether this failure is normal for a while when either member starts or joins the cluster.
    pub fn is_usual_at_first(&self) -> bool {
        match self {
            Self::NoAnswer => true,
            Self::RefusedByUs(refusal) | Self::RefusedByPeer(refusal) => {
                Refusal::USUAL_AT_FIRST.contains(refusal) || *refusal == Refusal::UNKNOWN_MEMBER
            }
            Self::TimedOut | Self::Other(_) => false,
        }
    }
}

/// Runs a handshake with the latest credentials. Returns `None` if the credentials are replaced meanwhile, because the
/// new ones might not admit the peer. The dialler then tries again.
pub(crate) async fn unless_reloaded<F: Future>(
    mesh: &Mesh,
    handshake: impl FnOnce(Arc<Tls>) -> F,
) -> Option<F::Output> {
    let mut latest = mesh.tls.subscribe();
    let tls = latest.borrow_and_update().clone();
    tokio::select! {
        biased;
        _ = latest.changed() => None,
        outcome = handshake(tls) => Some(outcome),
    }
}

/// Whether this member ended the TLS handshake because the other side's certificate is revoked.
pub(crate) fn is_revoked(cause: &ConnectionError) -> bool {
    let alert = TransportErrorCode::crypto(AlertDescription::CertificateRevoked.into());
    matches!(cause, ConnectionError::TransportError(error) if error.code == alert)
}

/// Handles a connection that was lost before it became a link, and counts any refusal in the metrics. Returns an error,
/// for the caller to log, if this member's TLS rejected the peer's certificate or if the peer refused this member.
pub(crate) fn on_connection_lost(mesh: &Mesh, address: SocketAddr, cause: ConnectionError) -> Result<(), ConnectError> {
    let is_tls_alert = |code: TransportErrorCode| u64::from(code) >> 8 == 1;
    duplicates::on_connection_closed(mesh, &cause);
    let refusal = if is_revoked(&cause) { Refusal::REVOKED } else { Refusal::CERTIFICATE };
    match cause {
        // When two members belong to different cluster incarnations, the accepting member notices first and closes the
        // connection. The dialling member counts that as a refusal of its own too, so that the alert fires on both
        // members.
        ConnectionError::ApplicationClosed(close) if close.reason == Refusal::INCARNATION.wire_text => {
            mesh.events.report_refusal(address, Refusal::INCARNATION);
            Ok(())
        }
        ConnectionError::TransportError(error) if is_tls_alert(error.code) => {
            mesh.events.report_refusal(address, refusal);
            Err(ConnectError::Other(error.reason))
        }
        ConnectionError::ConnectionClosed(close) if is_tls_alert(close.error_code) => {
            let text = String::from_utf8_lossy(&close.reason);
            let remedy = "run `epiraft check-config` on both members, and compare their `ca` files and their clocks";
            Err(ConnectError::Other(format!("the peer refused this member's certificate: {text:?}; {remedy}")))
        }
        ConnectionError::ApplicationClosed(close) if close.error_code == REFUSED => {
            let text = String::from_utf8_lossy(&close.reason);
            let unknown = || ConnectError::Other(format!("the peer refused this member: {text:?}"));
            Err(Refusal::from_wire_text(&close.reason).map_or_else(unknown, ConnectError::RefusedByPeer))
        }
        _ => Ok(()),
    }
}
