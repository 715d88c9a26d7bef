//! Opens all the sockets on which the daemon listens, and refuses to expose the store by accident.

use super::listener::Listener;
use super::systemd::PassedFds;
use crate::cluster::Addresses;
use crate::peer::PeerAddress;
use crate::serve::address::{Address, Endpoint};
use crate::serve::net::Protocol;
use crate::serve::settings::Settings;
use nibble_layout::error::{Error, ErrorKind, Result};
use std::net::SocketAddr;

/// The listening sockets. Each is taken from systemd if it was passed, and is created otherwise.
pub(crate) struct Sockets {
    pub clients: Listener,
    pub metrics: Option<Listener>,
    pub protocols: Vec<ProtocolListener>,
    pub peers: Vec<PeerListener>,
}

/// A socket for other daemons.
pub(crate) struct PeerListener {
    pub is_tls: bool,
    pub listener: Listener,
}

impl PeerListener {
    pub fn endpoint(&self) -> Option<Endpoint> {
        Some(Endpoint { address: self.listener.address()?, is_tls: self.is_tls })
    }
}

/// A socket for Redis or memcached clients.
pub(crate) struct ProtocolListener {
    pub protocol: Protocol,
    pub is_tls: bool,
    pub listener: Listener,
}

impl ProtocolListener {
    pub fn endpoint(&self) -> Option<Endpoint> {
        Some(Endpoint { address: self.listener.address()?, is_tls: self.is_tls })
    }
}

impl Sockets {
    pub fn open(settings: &Settings, mut passed: PassedFds) -> Result<Self> {
        let endpoints = settings.resp.iter().chain(&settings.memcached).chain(&settings.listen);
        let configured = endpoints.map(|endpoint| &endpoint.address).chain(&settings.metrics);
        let all: Vec<_> = configured.cloned().chain(passed.addresses()).collect();
        let protocols = open_protocol_listeners(settings, &mut passed, &all)?;
        let peers = open_peer_listeners(settings, &mut passed, &all)?;
        let metrics = passed.take("metrics").map(Listener::adopt);
        let mut others = passed.rest().map(Listener::adopt);
        let clients = others.next().unwrap_or_else(|| {
            if !settings.read_only.is_empty() && settings.ownership.mode & 0o022 == 0 {
                tracing::warn!("read-only users cannot connect, since no one but the daemon's may; set --socket-group");
            }
            Listener::bind(&settings.socket, settings.ownership)
        })?;
        if others.next().is_some() || !matches!(clients.address(), Some(Address::Unix(_))) {
            let message = "systemd must pass one Unix socket for clients, and may pass others named \"metrics\", \"resp\", \"resp-tls\", \"memcached\", \"memcached-tls\", \"listen\" or \"listen-tls\"";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let own = || {
            settings.metrics.as_ref().map(|address| Listener::at(address, settings.ownership, &all))
        };
        Ok(Self { clients, metrics: metrics.or_else(own).transpose()?, protocols, peers })
    }

    /// Whether keys can come over TCP.
    pub fn has_tcp_listener(&self) -> bool {
        self.protocols.iter().any(|open| matches!(open.listener.address(), Some(Address::Tcp(_))))
    }

    /// The addresses at which other hosts reach a node of a cluster. `advertised` replaces their hosts.
    pub fn node_addresses(&self, advertised: Option<&str>) -> Result<Addresses> {
        let tcp = |endpoint: Option<Endpoint>| match endpoint? {
            Endpoint { address: Address::Tcp(address), is_tls } => Some((address, is_tls)),
            _ => None,
        };
        let host_of = |address: SocketAddr| {
            let own = Some(address.ip().to_canonical()).filter(|ip| !ip.is_unspecified());
            advertised.map(String::from).or(own.map(|ip| ip.to_string()))
        };
        let invalid = |why: String| Error::new(ErrorKind::InvalidInput, why);
        let listen = self.peers.iter().find_map(|open| tcp(open.endpoint()));
        let (address, is_tls) = listen.ok_or_else(|| {
            invalid("--cluster needs --listen with a host and a port, for the other nodes".into())
        })?;
        let host = host_of(address).ok_or_else(|| invalid(format!("other nodes cannot connect to {address}; give this host's name or address with --advertise")))?;
        let resp = self
            .protocols
            .iter()
            .filter(|open| open.protocol == Protocol::Resp)
            .find_map(|open| tcp(open.endpoint()));
        let redis =
            resp.map(|(address, _)| (host_of(address).unwrap_or(host.clone()), address.port()));
        Ok(Addresses { peer: PeerAddress::Tcp { host, port: address.port(), is_tls }, redis })
    }
}

fn open_protocol_listeners(
    settings: &Settings,
    passed: &mut PassedFds,
    all: &[Address],
) -> Result<Vec<ProtocolListener>> {
    let mut protocols = Vec::new();
    for (protocol, endpoints) in
        [(Protocol::Resp, &settings.resp), (Protocol::Memcached, &settings.memcached)]
    {
        for (is_tls, suffix) in [(false, ""), (true, "-tls")] {
            let before = protocols.len();
            for socket in passed.take_all(&format!("{}{suffix}", protocol.name())) {
                let open =
                    ProtocolListener { protocol, is_tls, listener: Listener::adopt(socket)? };
                if let Some(endpoint) = open.endpoint() {
                    check_certificate(settings, protocol.name(), &endpoint)?;
                    check_exposure(settings, protocol, &endpoint)?;
                }
                protocols.push(open);
            }
            // Sockets from systemd replace the configured addresses of their kind.
            if protocols.len() > before {
                continue;
            }
            for endpoint in endpoints.iter().filter(|endpoint| endpoint.is_tls == is_tls) {
                check_certificate(settings, protocol.name(), endpoint)?;
                check_exposure(settings, protocol, endpoint)?;
                let listener = Listener::at(&endpoint.address, settings.ownership, all)?;
                protocols.push(ProtocolListener { protocol, is_tls, listener });
            }
        }
    }
    Ok(protocols)
}

fn open_peer_listeners(
    settings: &Settings,
    passed: &mut PassedFds,
    all: &[Address],
) -> Result<Vec<PeerListener>> {
    let mut peers = Vec::new();
    for (is_tls, name) in [(false, "listen"), (true, "listen-tls")] {
        let adopted =
            passed.take_all(name).into_iter().map(Listener::adopt).collect::<Result<Vec<_>>>()?;
        // Sockets from systemd replace the configured addresses of their kind.
        for endpoint in settings
            .listen
            .iter()
            .filter(|endpoint| endpoint.is_tls == is_tls && adopted.is_empty())
        {
            check_peer_exposure(settings, endpoint)?;
            peers.push(PeerListener {
                is_tls,
                listener: Listener::at(&endpoint.address, settings.ownership, all)?,
            });
        }
        for listener in adopted {
            let open = PeerListener { is_tls, listener };
            open.endpoint().map_or(Ok(()), |endpoint| check_peer_exposure(settings, &endpoint))?;
            peers.push(open);
        }
    }
    Ok(peers)
}

/// Refuses to let other hosts follow or write without a password or a certificate.
fn check_peer_exposure(settings: &Settings, endpoint: &Endpoint) -> Result<()> {
    check_certificate(settings, "listen", endpoint)?;
    if settings.password.is_some() || endpoint.is_tls && settings.tls.has_ca() {
        return Ok(());
    } else if endpoint.address.is_beyond_loopback() {
        let message = format!(
            "--listen {endpoint} would let other hosts read and write the store; set --password-file, use tls:// with --tls-ca, or listen on 127.0.0.1"
        );
        return Err(Error::new(ErrorKind::InvalidInput, message));
    } else if matches!(endpoint.address, Address::Tcp(_)) && !settings.read_only.is_empty() {
        tracing::warn!(
            "read-only users can write through {endpoint}; set --password-file, or give --listen a path"
        );
    }
    Ok(())
}

/// Refuses to listen for TLS clients without a certificate to show them.
fn check_certificate(settings: &Settings, flag: &str, endpoint: &Endpoint) -> Result<()> {
    match settings.tls.server_config() {
        Err(error) if endpoint.is_tls => {
            Err(Error::new(error.kind(), format!("--{flag} {endpoint}: {error}")))
        }
        _ => Ok(()),
    }
}

/// Refuses to let other hosts in without a password or a certificate, unless that was asked for.
fn check_exposure(settings: &Settings, protocol: Protocol, endpoint: &Endpoint) -> Result<()> {
    let (name, address) = (protocol.name(), &endpoint.address);
    match address {
        _ if settings.password.is_some() => {}
        _ if endpoint.is_tls && settings.requires_certificate() => {}
        _ if address.is_beyond_loopback() && !settings.no_password => {
            let or_ca = if endpoint.is_tls { " or --tls-ca" } else { "" };
            let message = format!(
                "--{name} {endpoint} would let other hosts read and write the store; set --password-file{or_ca}, listen on 127.0.0.1, or accept that with --no-password"
            );
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        _ if address.is_beyond_loopback() => {
            tracing::warn!("whoever can reach {address} can read and write the store")
        }
        Address::Tcp(_) if !settings.read_only.is_empty() => {
            tracing::warn!(
                "read-only users can write through {address}; set --password-file, or give --{name} a path"
            )
        }
        _ => {}
    }
    Ok(())
}
