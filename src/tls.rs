//! Holds the daemon's certificate, key and trusted CAs, and the rustls configurations that are made
//! from them. `pem` reads the files.

mod pem;

pub(crate) use pem::read as read_pem;

use arc_swap::ArcSwap;
use nibble_layout::error::{Error, ErrorKind, Result};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::CertificateDer;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, InconsistentKeys, RootCertStore, ServerConfig};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The PEM files that `--tls-cert`, `--tls-key` and `--tls-ca` name.
#[derive(Clone, Debug, Default)]
pub(crate) struct TlsFiles {
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub ca: Option<PathBuf>,
}

/// The current TLS configuration. Clones share it, so all of them see a reload.
#[derive(Clone, Default)]
pub(crate) struct Tls(Arc<ArcSwap<Loaded>>);

/// The result of one reading of the files.
#[derive(Default)]
struct Loaded {
    /// The daemon's certificate, and then the intermediate ones.
    chain: Vec<CertificateDer<'static>>,
    authorities: Vec<CertificateDer<'static>>,
    /// Present if there is a certificate.
    server: Option<Arc<ServerConfig>>,
    /// Present if there is a CA.
    client: Option<Arc<ClientConfig>>,
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidInput, message.into())
}

impl Tls {
    pub fn load(files: &TlsFiles) -> Result<Self> {
        Ok(Self(Arc::new(ArcSwap::from_pointee(Loaded::read(files)?))))
    }

    /// Reads the files again, for the connections to come. Returns whether a certificate has
    /// changed. After an error, nothing has.
    ///
    /// A reload cannot add or remove the certificate or the CA, because having them decides where
    /// the daemon may listen.
    pub fn reload(&self, files: &TlsFiles) -> Result<bool> {
        let old = self.0.load_full();
        for (flag, had, has) in [
            ("--tls-cert", old.server.is_some(), files.cert.is_some()),
            ("--tls-ca", old.client.is_some(), files.ca.is_some()),
        ] {
            if had != has {
                let change = if has { "add" } else { "remove" };
                return Err(invalid(format!("restart the daemon to {change} {flag}")));
            }
        }
        // Opening a pipe again could wait for ever.
        let is_stream = |path: &&PathBuf| path.metadata().is_ok_and(|found| !found.is_file());
        if let Some(path) =
            [&files.cert, &files.key, &files.ca].into_iter().flatten().find(is_stream)
        {
            return Err(invalid(format!("cannot read {path:?} again: it is not a regular file")));
        }
        let new = Loaded::read(files)?;
        let has_changed = new.chain != old.chain || new.authorities != old.authorities;
        self.0.store(Arc::new(new));
        Ok(has_changed)
    }

    /// The configuration for accepting a connection. With a CA, it asks for a client certificate
    /// and verifies one that is given, but allows a client that has none. So a client is verified
    /// if `peer_certificates` is `Some` after the handshake.
    pub fn server_config(&self) -> Result<Arc<ServerConfig>> {
        let missing = || invalid("serving TLS needs a certificate; set --tls-cert and --tls-key");
        self.0.load().server.clone().ok_or_else(missing)
    }

    /// The configuration for connecting to another daemon. It trusts only the CA, and presents the
    /// certificate if there is one.
    pub fn client_config(&self) -> Result<Arc<ClientConfig>> {
        let missing =
            || invalid("connecting with TLS needs a CA to verify the server; set --tls-ca");
        self.0.load().client.clone().ok_or_else(missing)
    }

    pub fn has_ca(&self) -> bool {
        !self.0.load().authorities.is_empty()
    }
}

impl Loaded {
    fn read(files: &TlsFiles) -> Result<Self> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs no aws-lc")]
        let provider = Arc::new(ring::default_provider());
        let identity = match (&files.cert, &files.key) {
            (Some(cert), Some(key)) => Some(Arc::new(read_identity(cert, key, &provider)?)),
            (Some(cert), None) => {
                return Err(invalid(format!("--tls-cert {cert:?} needs its key; set --tls-key")));
            }
            (None, Some(key)) => {
                let message = format!("--tls-key {key:?} needs its certificate; set --tls-cert");
                return Err(invalid(message));
            }
            (None, None) => None,
        };
        let (authorities, roots) = files.ca.as_deref().map(read_roots).transpose()?.unzip();
        Ok(Self {
            chain: identity.as_ref().map_or(Vec::new(), |identity| identity.cert.clone()),
            authorities: authorities.unwrap_or_default(),
            server: identity.clone().map(|identity| server(&provider, identity, roots.clone())),
            client: roots.map(|roots| client(&provider, identity, roots)),
        })
    }
}

/// Reads a certificate chain and its key, and checks that they belong together.
fn read_identity(cert: &Path, key: &Path, provider: &CryptoProvider) -> Result<CertifiedKey> {
    let chain = pem::certificates("certificate", cert)?;
    let signer = provider.key_provider.load_private_key(pem::private_key(key)?).map_err(|_| {
        let why = "it must be RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519";
        pem::unusable("key", key, why)
    })?;
    let identity = CertifiedKey::new(chain, signer);
    match identity.keys_match() {
        Ok(()) => Ok(identity),
        Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            let why = format!("it does not match the first certificate in {cert:?}");
            Err(pem::unusable("key", key, why))
        }
        Err(cause) => {
            let why = format!("it is not a valid X.509 version 3 certificate ({cause})");
            Err(pem::unusable("certificate", cert, why))
        }
    }
}

fn read_roots(path: &Path) -> Result<(Vec<CertificateDer<'static>>, Arc<RootCertStore>)> {
    let (authorities, mut roots) = (pem::certificates("CA", path)?, RootCertStore::empty());
    for (nth, authority) in (1..).zip(&authorities) {
        roots.add(authority.clone()).map_err(|cause| {
            pem::unusable("CA", path, format!("its certificate {nth} is not valid ({cause})"))
        })?;
    }
    Ok((authorities, Arc::new(roots)))
}

fn server(
    provider: &Arc<CryptoProvider>,
    identity: Arc<CertifiedKey>,
    roots: Option<Arc<RootCertStore>>,
) -> Arc<ServerConfig> {
    let verifier = roots.map_or_else(WebPkiClientVerifier::no_client_auth, |roots| {
        WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .allow_unauthenticated()
            .build()
            .expect("there is a root")
    });
    let mut config = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .expect("ring supports them")
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    // A resumed session would skip the check of the client's certificate.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Arc::new(config)
}

fn client(
    provider: &Arc<CryptoProvider>,
    identity: Option<Arc<CertifiedKey>>,
    roots: Arc<RootCertStore>,
) -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .expect("ring supports them")
        .with_root_certificates(roots);
    let mut config = match identity {
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
        }
        None => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    Arc::new(config)
}

#[cfg(test)]
mod tests {
    use super::*;
    use rustls::{ClientConnection, Connection, ServerConnection};

    /// Runs a handshake in memory. Returns whether the server has verified the client.
    fn handshake(client: &Tls, server: &Tls) -> Result<bool, rustls::Error> {
        let name = "localhost".try_into().unwrap();
        let mut ends: [Connection; 2] = [
            ClientConnection::new(client.client_config().unwrap(), name)?.into(),
            ServerConnection::new(server.server_config().unwrap())?.into(),
        ];
        for from in [0, 1, 0] {
            let mut flight = Vec::new();
            ends[from].write_tls(&mut flight).unwrap();
            ends[1 - from].read_tls(&mut &flight[..]).unwrap();
            ends[1 - from].process_new_packets()?;
        }
        assert!(!ends[1].is_handshaking());
        Ok(ends[1].peer_certificates().is_some())
    }

    #[test]
    fn a_client_trusts_only_the_ca_and_presents_its_certificate() {
        let folder = tempfile::tempdir().unwrap();
        let [ours, other] = ["ours", "other"].map(|name| {
            let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
            let path = folder.path().join(name);
            std::fs::write(&path, made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
            Some(path)
        });
        let both = Tls::load(&TlsFiles { cert: ours.clone(), key: ours.clone(), ca: ours.clone() });
        let (both, only) = (both.unwrap(), |ca| TlsFiles { ca, ..TlsFiles::default() });
        let anonymous = Tls::load(&only(ours)).unwrap();
        assert_eq!(handshake(&both, &both), Ok(true));
        assert_eq!(handshake(&anonymous, &both), Ok(false));
        assert_eq!(anonymous.clone().reload(&only(other)), Ok(true));
        assert!(handshake(&anonymous, &both).is_err());

        let error = Tls::default().client_config().unwrap_err();
        assert!(error.to_string().contains("--tls-ca"));
    }
}
