//! Where the daemon's socket is, unless someone says otherwise.

use std::env::var_os;
use std::path::PathBuf;

const SYSTEM: &str = "/run/nibble/nibble.sock";

fn variable(name: &str) -> Option<PathBuf> {
    var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The socket that `NIBBLE_SOCKET` names. Without it, this user's own socket if that exists, and
/// otherwise `/run/nibble/nibble.sock` if that does.
pub fn default_socket() -> PathBuf {
    let own = own_socket();
    let settled = variable("NIBBLE_SOCKET").is_some() || own.exists();
    if !settled && PathBuf::from(SYSTEM).exists() { SYSTEM.into() } else { own }
}

/// Where `nibble serve` listens when this user starts it.
#[doc(hidden)]
pub fn own_socket() -> PathBuf {
    let folder = || variable("XDG_RUNTIME_DIR").or_else(|| Some(variable("HOME")?.join(".nibble")));
    let user = || {
        folder()
            .filter(|_| !nix::unistd::geteuid().is_root())
            .map(|folder| folder.join("nibble.sock"))
    };
    variable("NIBBLE_SOCKET").or_else(user).unwrap_or(SYSTEM.into())
}
