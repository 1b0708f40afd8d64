//! The rule that nothing is left open by accident.

use std::net::SocketAddr;

/// What a process is about to open, and whether its front doors ask for tokens.
pub struct Exposure {
    pub authenticated: bool,
    /// Each with its flag.
    pub doors: Vec<(&'static str, SocketAddr)>,
    /// The port for other members.
    pub listen: Option<SocketAddr>,
    /// Whether it connects to nodes' ports.
    pub dials: bool,
}

impl Exposure {
    /// The front doors that other machines may reach.
    pub fn public_doors(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        self.doors.iter().copied().filter(|(_, address)| is_public(address))
    }

    /// Whether it runs a router. A node's only front door is for health and metrics.
    pub fn has_router(&self) -> bool {
        self.doors.iter().any(|(flag, _)| *flag == "--grpc")
    }

    /// What would be open to anyone, and how to close it.
    pub fn gap(&self, has_member_certificate: bool) -> Option<(String, &'static str)> {
        const CERTIFY: &str =
            "Give --member-cert, --member-key and --member-ca (see `tercet certs`)";
        if let Some((flag, address)) = self.public_doors().next().filter(|_| !self.authenticated) {
            let gap = format!("{flag} {address} is beyond loopback, and authentication is off");
            return Some((gap, "Give --admin-token or --tokens-file"));
        }
        if has_member_certificate {
            return None;
        }
        if let Some(address) = self.listen.filter(is_public) {
            let gap = format!("--listen {address} is beyond loopback, and asks for no certificate");
            return Some((gap, CERTIFY));
        }
        let is_bypassed = self.authenticated && (self.listen.is_some() || self.dials);
        let gap = "authentication is on, but a node's port would serve anyone who reaches it";
        is_bypassed.then(|| (gap.into(), CERTIFY))
    }
}

fn is_public(address: &SocketAddr) -> bool {
    !address.ip().to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_private() {
        for private in ["127.0.0.1:1", "127.8.9.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(!is_public(&private.parse().unwrap()), "{private}");
        }
        for public in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[::ffff:0.0.0.0]:1"] {
            assert!(is_public(&public.parse().unwrap()), "{public}");
        }
    }

    #[test]
    fn tokens_cover_front_doors_and_certificates_cover_a_nodes_port() {
        let anywhere = "0.0.0.0:1".parse().unwrap();
        let (doors, listen) = (vec![("--grpc", anywhere)], Some(anywhere));
        let mut exposure = Exposure { authenticated: false, doors, listen, dials: false };
        assert!(exposure.gap(true).unwrap().0.contains("--grpc"));
        exposure.authenticated = true;
        assert!(exposure.gap(false).unwrap().0.contains("--listen"));
        assert_eq!(exposure.gap(true), None);
    }
}
