//! Reads certificates and keys from PEM files, as any editor may have saved them.

use nibble_layout::error::{Error, ErrorKind, Result};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::fmt::Display;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const MAX_FILE: u64 = 1 << 20;

/// The error for a file with the wrong contents. `what` names the file's purpose.
pub(super) fn unusable(what: &str, path: &Path, why: impl Display) -> Error {
    Error::new(ErrorKind::InvalidInput, format!("cannot use the TLS {what} in {path:?}: {why}"))
}

/// The certificates in a file, of which there is at least one.
pub(super) fn certificates(what: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = read(what, path)?;
    CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) })
        .map_err(|error| unusable(what, path, describe(error, "CERTIFICATE")))
}

/// The first private key in a file.
pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = read("key", path)?;
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(unusable("key", path, "it is encrypted; decrypt it with openssl pkey"));
    }
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|error| unusable("key", path, describe(error, "PRIVATE KEY")))?;
    if path.metadata().is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o004 != 0)
    {
        tracing::warn!("every user may read the TLS key in {path:?}; use chmod o-r");
    }
    Ok(key)
}

/// Says what is wrong with a file. It quotes nothing, since the file may hold a key.
fn describe(error: pem::Error, label: &str) -> String {
    match error {
        pem::Error::NoItemsFound => format!("it has no \"-----BEGIN {label}-----\" section"),
        pem::Error::MissingSectionEnd { .. } => "it is cut short: an END line is missing".into(),
        _ => "its PEM text is damaged".into(),
    }
}

/// The text of a file in UTF-8 or UTF-16, with plain line ends and no space around the lines.
pub(crate) fn read(what: &str, path: &Path) -> Result<String> {
    let failed = |cause| Error::os(format!("read the TLS {what} in {path:?}"), cause);
    let (file, mut bytes) = (std::fs::File::open(path).map_err(failed)?, Vec::new());
    let decoder = encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).build(file);
    decoder.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(failed)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(unusable(what, path, "the file has more than 1 MiB"));
    }
    // Where files were concatenated, there may be a byte-order mark, or no line end.
    let text = String::from_utf8_lossy(&bytes)
        .replace('\u{feff}', "")
        .replace("-----BEGIN ", "\n-----BEGIN ");
    if !text.contains("-----BEGIN ") {
        let why =
            "it is not PEM, which has a \"-----BEGIN\" line; convert DER or PKCS#12 with openssl";
        return Err(unusable(
            what,
            path,
            if text.trim().is_empty() { "the file is empty" } else { why },
        ));
    }
    Ok(text.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect())
}
