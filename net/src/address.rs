//! Network addresses as people write them: host names, IPv4 and IPv6, with or without a port.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::{fmt, io};

/// The default port for links between members.
pub const PEER_PORT: u16 = 2380;

/// A host and a port. The host has not been looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// A lower-case host name, or an IP address in its usual form and without brackets.
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Parses `HOST` or `HOST:PORT`. The error is a message for the operator.
    pub fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        let text = text.trim();
        let error = |cause: &str| format!("`{text}` is not an address: {cause}");
        if text.contains("://") {
            return Err(error("write HOST or HOST:PORT, with no scheme"));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => {
                let port = port.parse().ok().filter(|port| *port != 0);
                (host, port.ok_or_else(|| error("the port must be a number from 1 to 65535"))?)
            }
            _ => (text, default_port),
        };
        let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        match bare.parse::<IpAddr>() {
            Ok(ip) => Ok(Self { host: ip.to_string(), port }),
            Err(_) if is_host_name(host) => Ok(Self { host: host.to_ascii_lowercase(), port }),
            Err(_) => Err(error("expected a host name, an IPv4 address, or an IPv6 address such as [::1]")),
        }
    }

    /// Fails for the wildcard addresses `0.0.0.0` and `::`, which a member can listen on but others cannot dial.
    pub fn reachable(self) -> Result<Self, String> {
        match self.host.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() => {
                Err(format!("other members cannot reach {ip}; give the machine's address"))
            }
            _ => Ok(self),
        }
    }

    pub fn with_port(&self, port: u16) -> Self {
        Self { host: self.host.clone(), port }
    }

    /// Whether the host is `localhost` or a loopback IP address. No name is looked up.
    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    /// Looks up the address to listen on. If the host has both kinds, IPv4 is preferred, so that all members choose the
    /// same kind.
    pub fn resolve(&self) -> io::Result<SocketAddr> {
        let failure =
            |cause: io::Error| io::Error::new(cause.kind(), format!("cannot resolve `{}`: {cause}", self.host));
        let found = (self.host.as_str(), self.port).to_socket_addrs().map_err(failure)?;
        let address = found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| failure(io::ErrorKind::NotFound.into()))?;
        if address.ip().is_loopback() && !self.is_loopback() {
            tracing::warn!(
                "{self} resolves to the loopback address {address} on this machine, which other machines cannot \
                 reach; put an IP address in [listen]"
            );
        }
        Ok(address)
    }
}

/// Whether `host` is a valid DNS name. A name whose last label is a number is rejected as a mistyped IP address.
fn is_host_name(host: &str) -> bool {
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let ends_in_number = host.rsplit('.').next().is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit()));
    host.len() <= 253 && host.split('.').all(is_label) && !ends_in_number
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(formatter, "[{host}]:{port}") } else { write!(formatter, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_is_read() {
        for (text, expected) in [
            ("10.0.0.1", "10.0.0.1:2380"),
            (" 10.0.0.1:7 ", "10.0.0.1:7"),
            ("DB1.example.net", "db1.example.net:2380"),
            ("db_1.:7", "db_1.:7"),
            ("::1", "[::1]:2380"),
            ("[2001:DB8:0::1]", "[2001:db8::1]:2380"),
            ("[::]:7", "[::]:7"),
        ] {
            assert_eq!(Address::parse(text, 2380).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn the_error_names_the_mistake() {
        for (text, expected) in [
            ("https://db1:2380", "no scheme"),
            ("db1:65536", "port"),
            ("db1:0", "port"),
            ("db1:", "port"),
            (":2380", "host name"),
            ("", "host name"),
            ("10.0.0.256", "host name"),
            ("10.0.1", "host name"),
            ("[::1", "host name"),
            ("db 1", "host name"),
        ] {
            let error = Address::parse(text, 2380).unwrap_err();
            assert!(error.contains(expected), "{text}: {error}");
        }
    }
}
