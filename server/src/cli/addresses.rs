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

/// An address to listen on. It prefers IPv4, so that `localhost` is where the default endpoint looks.
pub fn resolve(text: &str) -> Result<SocketAddr, String> {
    let (host, port) = host_and_port(text)?;
    let found = format!("{host}:{port}").to_socket_addrs();
    let found = found.map_err(|error| format!("cannot resolve the host: {error}"))?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the host has no address".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for text in ["db1:7000", " db1:7000 ", "http://db1:7000/"] {
            assert_eq!(reachable(text).as_deref(), Ok("db1:7000"), "{text}");
        }
        assert_eq!(resolve("localhost:7000"), Ok(SocketAddr::from(([127, 0, 0, 1], 7000))));
        assert_eq!(resolve("[::1]:7000").map(|address| address.is_ipv6()), Ok(true));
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
