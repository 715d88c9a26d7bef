//! All that the daemon listens on.

use super::listener::Listener;
use super::systemd::Passed;
use super::{Address, Settings};
use nibble_layout::error::{Error, ErrorKind, Result};

/// The sockets: those that systemd has passed, and otherwise new ones.
pub(super) struct Sockets {
    pub clients: Listener,
    pub metrics: Option<Listener>,
}

impl Sockets {
    pub fn open(settings: &Settings, mut passed: Passed) -> Result<Self> {
        let (metrics, mut others) =
            (passed.take("metrics").map(Listener::adopt), passed.rest().map(Listener::adopt));
        let clients = others.next().unwrap_or_else(|| {
            if !settings.readers.is_empty() && settings.ownership.mode & 0o022 == 0 {
                tracing::warn!("read-only users cannot connect, since no one but the daemon's may; set --socket-group");
            }
            Listener::bind(&settings.socket, settings.ownership)
        })?;
        if others.next().is_some() || !matches!(clients.address(), Some(Address::Unix(_))) {
            let message =
                "systemd must pass one Unix socket for clients, and may pass one named \"metrics\"";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let own =
            || settings.metrics.as_ref().map(|address| Listener::at(address, settings.ownership));
        Ok(Self { clients, metrics: metrics.or_else(own).transpose()? })
    }
}
