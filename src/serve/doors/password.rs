//! The password of the doors. It is never a flag or a variable, which other users could read.

use nibble_layout::error::{Error, ErrorKind, Result};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use subtle::ConstantTimeEq;

const MAX_LEN: usize = 512;
/// The name of the systemd credential.
const CREDENTIAL: &str = "nibble.password";

#[derive(Clone)]
pub(crate) struct Password(Vec<u8>);

impl Password {
    /// The password in `file`, or else in the credential, if there is one.
    pub fn find(file: Option<&Path>) -> Result<Option<Self>> {
        let credential = std::env::var_os("CREDENTIALS_DIRECTORY")
            .map(|folder| PathBuf::from(folder).join(CREDENTIAL));
        file.or(credential.as_deref().filter(|path| path.exists())).map(Self::read).transpose()
    }

    fn read(path: &Path) -> Result<Self> {
        let failed = |cause| Error::os(format!("read the password in {path:?}"), cause);
        let (file, mut bytes) = (std::fs::File::open(path).map_err(failed)?, Vec::new());
        let is_public = file
            .metadata()
            .is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o004 != 0);
        let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
        let text = decoder.utf8_passthru(true).strip_bom(true).build(file);
        text.take(64 << 10).read_to_end(&mut bytes).map_err(failed)?;
        let password = Self::parse(&bytes).map_err(|why| {
            Error::new(
                ErrorKind::InvalidInput,
                format!("cannot use the password in {path:?}: {why}"),
            )
        })?;
        if is_public {
            tracing::warn!("every user may read the password in {path:?}; use chmod o-r");
        }
        Ok(password)
    }

    /// One line, without the white space around it.
    pub(super) fn parse(text: &[u8]) -> Result<Self, &'static str> {
        match text.trim_ascii() {
            [] => Err("the file is empty"),
            text if text.contains(&b'\n') || text.contains(&b'\r') => {
                Err("the file must have one line")
            }
            text if text.len() > MAX_LEN => Err("it is longer than 512 bytes"),
            text if str::from_utf8(text).is_err() || text.iter().any(u8::is_ascii_control) => {
                Err("it must be printable text in UTF-8")
            }
            text => Ok(Self(text.into())),
        }
    }

    /// Compares in a time that depends on the length of `guess` alone.
    pub(super) fn matches(&self, guess: &[u8]) -> bool {
        let repeated: Vec<_> =
            self.0.iter().copied().cycle().take(guess.len().min(MAX_LEN)).collect();
        (guess[..repeated.len()].ct_eq(&repeated) & guess.len().ct_eq(&self.0.len())).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_line_matches() {
        let password = Password::parse(b" open sesame\r\n\n").unwrap();
        assert!(password.matches(b"open sesame"));
        for guess in ["", "open", "open sesamE", "open sesameopen sesame", &"o".repeat(600)] {
            assert!(!password.matches(guess.as_bytes()));
        }
        for text in [&b" \n"[..], b"one\ntwo", b"a\0b\0", b"caf\xe9", &[b'x'; 513]] {
            assert!(Password::parse(text).is_err());
        }
    }
}
