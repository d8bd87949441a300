//! Turns a client's failed TLS handshake into a cause and a remedy for the operator.

use std::io;

use rustls::{AlertDescription, CertificateError, Error, PeerIncompatible};

use super::error::IssuerFault;

/// Explains to the operator why the TLS handshake with a client failed. The explanation includes no text that the
/// client sent, so it is safe to log, and there are only a few distinct explanations.
pub fn explain_handshake(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
        Some(error) => explain_tls(error).to_owned(),
        None => format!(
            "the connection ended during the TLS handshake ({}); the client may distrust this member's certificate, \
             or be a health check, which can use /readyz on the metrics port",
            error.kind()
        ),
    }
}

fn explain_tls(error: &Error) -> &'static str {
    use AlertDescription::{BadCertificate, CertificateExpired, CertificateUnknown, UnknownCA};
    use PeerIncompatible::*;

    match error {
        Error::NoCertificatesPresented => {
            "the client sent no certificate; give it one from this cluster's CA, as with etcdctl's --cert and --key. \
             Some clients hold back a certificate that is from another CA"
        }
        Error::InvalidCertificate(error) => explain_certificate(error),
        Error::InvalidMessage(_) => {
            "the client does not speak TLS, as when plain HTTP or gRPC is sent to this port; use an https:// endpoint"
        }
        Error::PeerIncompatible(Tls12NotOffered | Tls12NotOfferedOrEnabled | SignatureAlgorithmsExtensionRequired) => {
            "the client's TLS is too old; it needs TLS 1.2 or 1.3"
        }
        Error::PeerIncompatible(NoKxGroupsInCommon) => {
            "the client offers no supported curve for the key exchange; allow it X25519 or P-256"
        }
        Error::PeerIncompatible(_) => {
            "the client offers no cipher suite or signature that suits this member's key; allow it ECDHE with AES-GCM \
             or ChaCha20-Poly1305, and ECDSA and RSA signatures"
        }
        Error::NoApplicationProtocol => "the client offers neither h2 nor http/1.1 by ALPN; allow it one of them",
        Error::AlertReceived(UnknownCA | BadCertificate | CertificateUnknown | CertificateExpired) => {
            "the client refused this member's certificate; give it this cluster's ca.pem, have it dial a host that \
             the certificate names, and check the certificate's dates"
        }
        Error::AlertReceived(_) => "the client broke off the TLS handshake; its own log says why",
        _ => "the client broke the rules of TLS; look for a proxy or a scanner between it and this member",
    }
}

fn explain_certificate(error: &CertificateError) -> &'static str {
    use CertificateError::*;

    if let Some(fault) = IssuerFault::of(error) {
        return fault.explanation();
    }
    let detail = if let Other(other) = error { other.0.downcast_ref::<webpki::Error>() } else { None };
    match (error, detail) {
        (UnknownIssuer, _) => {
            "the client's certificate is from an unknown CA; issue one with `epiraft cert`, or add its CA to the file \
             that `ca` under [tls.client] or [tls] names"
        }
        (Revoked, _) => "the client's certificate has been revoked; issue it a new one",
        (Expired | ExpiredContext { .. }, _) => {
            "the client's certificate has expired, or that of an intermediate CA has; issue a new one, or check \
             this machine's clock"
        }
        (NotValidYet | NotValidYetContext { .. }, _) => {
            "the client's certificate is not valid yet; check the clocks of this machine and of the one that issued it"
        }
        (InvalidPurpose | InvalidPurposeContext { .. }, _) => {
            "the client's certificate is not meant for clients; it and its CAs need `extendedKeyUsage=clientAuth`"
        }
        (UnsupportedSignatureAlgorithmContext { .. } | UnsupportedSignatureAlgorithmForPublicKeyContext { .. }, _)
        | (_, Some(webpki::Error::UnsupportedSignatureAlgorithmContext(_)))
        | (_, Some(webpki::Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_))) => {
            "the client's certificate uses an unsupported curve or hash; use P-256, P-384, P-521, Ed25519 or RSA, and \
             have the CA sign with SHA-256, SHA-384 or SHA-512"
        }
        (BadSignature, _) => {
            "the client's signature or its certificate's is wrong; check that its key belongs to the certificate, \
             that an RSA key has 2048 bits or more, and that its CA is not another of the same name"
        }
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            "the client's certificate is X.509 version 1; issue it as version 3, by giving `openssl x509 -req` an \
             `-extfile` that holds `basicConstraints=CA:FALSE`"
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            "the client's certificate is marked CA:TRUE, so it could issue others; issue it again, giving \
             `openssl req -x509` the option `-addext basicConstraints=CA:FALSE`"
        }
        (_, Some(webpki::Error::NameConstraintViolation)) => {
            "the client's certificate has a name that the name constraints of its CA forbid; issue it without that name"
        }
        _ => "the client's certificate is malformed or has an unsupported extension; issue one with `epiraft cert`",
    }
}
