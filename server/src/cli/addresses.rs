//! A node's addresses, as people type them.

use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};

use super::options::DEFAULT_ADDRESS;

fn host_and_port(text: &str) -> Result<(&str, u16), String> {
    let address = text.trim().trim_start_matches("http://").trim_end_matches('/');
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inner) => inner.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok()),
        None => !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c)),
    };
    let parts = address.rsplit_once(':').filter(|(host, _)| is_host(host));
    let parts = parts.and_then(|(host, port)| Some((host, port.parse().ok()?)));
    parts.ok_or_else(|| format!("write it as HOST:PORT, like {DEFAULT_ADDRESS} or [::1]:2379"))
}

/// An address that others are to connect to.
pub fn reachable(text: &str) -> Result<String, String> {
    let (host, port) = host_and_port(text)?;
    let address = format!("{host}:{port}");
    if port == 0 || address.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_unspecified()) {
        return Err("nobody can connect to that; give the machine's own address and port".into());
    }
    Ok(address)
}

/// An address to listen on, whose host may be a name.
#[derive(Clone)]
pub struct Listen(String);

/// It may pass, as when the machine has only just started.
#[derive(Debug, thiserror::Error)]
#[error("cannot resolve {address}, where the node is to listen: {cause}")]
pub struct Unresolved {
    address: String,
    cause: String,
}

impl Listen {
    pub fn parse(text: &str) -> Result<Self, String> {
        host_and_port(text).map(|(host, port)| Self(format!("{host}:{port}")))
    }

    /// It prefers IPv4, so that `localhost` is where the default endpoint looks.
    pub fn resolve(&self) -> Result<SocketAddr, Unresolved> {
        let unresolved = |cause: String| Unresolved { address: self.0.clone(), cause };
        let found = self.0.to_socket_addrs().map_err(|error| unresolved(error.to_string()))?;
        found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| unresolved("the host has no address".into()))
    }

    /// Resolved if it can be.
    pub fn in_force(&self) -> String {
        self.resolve().map_or_else(|_| self.0.clone(), |address| address.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for text in ["db1:7000", " db1:7000 ", "http://db1:7000/"] {
            assert_eq!(reachable(text).as_deref(), Ok("db1:7000"), "{text}");
        }
        let in_force = |text| Listen::parse(text).unwrap().in_force();
        assert_eq!(["localhost:7000", " [::1]:7000"].map(in_force), ["127.0.0.1:7000", "[::1]:7000"]);
    }

    #[test]
    fn an_address_needs_a_host_and_a_port_that_can_be_reached() {
        let malformed =
            ["", "db1", "7000", ":7000", "db1:", "db1:70000", "a:1 b:2", "a:1;b:2", "::1", "a::1"];
        for text in malformed.into_iter().chain(["https://db1:7000", "db1:0", "0.0.0.0:1", "[::]:1"]) {
            assert!(reachable(text).is_err(), "{text}");
        }
    }
}
