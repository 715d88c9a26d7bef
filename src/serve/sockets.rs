//! All that the daemon listens on.

use super::doors::Door;
use super::listener::Listener;
use super::systemd::Passed;
use super::{Address, Settings};
use nibble_layout::error::{Error, ErrorKind, Result};

/// The sockets: those that systemd has passed, and otherwise new ones.
pub(super) struct Sockets {
    pub clients: Listener,
    pub metrics: Option<Listener>,
    pub doors: Vec<(Door, Listener)>,
}

impl Sockets {
    pub fn open(settings: &Settings, mut passed: Passed) -> Result<Self> {
        let doors = open_doors(settings, &mut passed)?;
        let (metrics, mut others) =
            (passed.take("metrics").map(Listener::adopt), passed.rest().map(Listener::adopt));
        let clients = others.next().unwrap_or_else(|| {
            if !settings.readers.is_empty() && settings.ownership.mode & 0o022 == 0 {
                tracing::warn!("read-only users cannot connect, since no one but the daemon's may; set --socket-group");
            }
            Listener::bind(&settings.socket, settings.ownership)
        })?;
        if others.next().is_some() || !matches!(clients.address(), Some(Address::Unix(_))) {
            let message = "systemd must pass one Unix socket for clients, and may pass others named \"metrics\", \"resp\" or \"memcached\"";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let own =
            || settings.metrics.as_ref().map(|address| Listener::at(address, settings.ownership));
        Ok(Self { clients, metrics: metrics.or_else(own).transpose()?, doors })
    }

    /// Whether keys can come over TCP.
    pub fn has_tcp_door(&self) -> bool {
        self.doors.iter().any(|(_, listener)| matches!(listener.address(), Some(Address::Tcp(_))))
    }
}

fn open_doors(settings: &Settings, passed: &mut Passed) -> Result<Vec<(Door, Listener)>> {
    let mut doors = Vec::new();
    for (door, addresses) in [(Door::Resp, &settings.resp), (Door::Memcached, &settings.memcached)]
    {
        let before = doors.len();
        for socket in passed.take_all(door.name()) {
            let listener = Listener::adopt(socket)?;
            listener
                .address()
                .map_or(Ok(()), |address| check_exposure(settings, door, &address))?;
            doors.push((door, listener));
        }
        for address in addresses.iter().filter(|_| doors.len() == before).collect::<Vec<_>>() {
            check_exposure(settings, door, address)?;
            doors.push((door, Listener::at(address, settings.ownership)?));
        }
    }
    Ok(doors)
}

/// Refuses to let other hosts in without a password, unless that was asked for.
fn check_exposure(settings: &Settings, door: Door, address: &Address) -> Result<()> {
    let name = door.name();
    match address {
        _ if settings.password.is_some() => {}
        _ if address.is_beyond_loopback() && !settings.no_password => {
            let message = format!(
                "--{name} {address} would let other hosts read and write the store; set --password-file, listen on 127.0.0.1, or accept that with --no-password"
            );
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        _ if address.is_beyond_loopback() => {
            tracing::warn!("whoever can reach {address} can read and write the store")
        }
        Address::Tcp(_) if !settings.readers.is_empty() => {
            tracing::warn!(
                "read-only users can write through {address}; set --password-file, or give --{name} a path"
            )
        }
        _ => {}
    }
    Ok(())
}
