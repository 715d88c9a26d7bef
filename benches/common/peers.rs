//! Redis and memcached on Unix sockets, driven with requests that are encoded ahead of time.

use super::daemon::{Process, eventually};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// A connection to a peer.
pub struct Peer {
    pub replies: BufReader<UnixStream>,
    pub socket: PathBuf,
    _folder: tempfile::TempDir,
}

impl Peer {
    fn start(program: &str, socket_flag: &str, arguments: &[&str]) -> (Process, Self) {
        let folder = tempfile::tempdir().unwrap();
        let (socket, mut command) = (folder.path().join("socket"), Command::new(program));
        command
            .arg(socket_flag)
            .arg(&socket)
            .args(arguments)
            .current_dir(folder.path())
            .stdout(Stdio::null());
        let process = Process::spawn(command);
        eventually("the peer listens", || UnixStream::connect(&socket).is_ok());
        let replies = BufReader::with_capacity(1 << 16, UnixStream::connect(&socket).unwrap());
        (process, Self { replies, socket, _folder: folder })
    }

    /// Redis with no persistence and no TCP port.
    pub fn redis() -> (Process, Self) {
        Self::start(
            "redis-server",
            "--unixsocket",
            &["--port", "0", "--save", "", "--appendonly", "no"],
        )
    }

    /// memcached with one thread and no CAS tokens.
    pub fn memcached(arguments: &[&str]) -> (Process, Self) {
        Self::start("memcached", "-s", &[&["-u", "root", "-t", "1", "-C"], arguments].concat())
    }

    pub fn send(&mut self, requests: &[u8]) {
        self.replies.get_mut().write_all(requests).unwrap();
    }

    /// Reads `count` replies, each of which must be `expected`.
    pub fn expect(&mut self, expected: &[u8], count: usize) {
        let mut replies = vec![0; expected.len() * count];
        self.replies.read_exact(&mut replies).unwrap();
        assert!(
            replies.chunks(expected.len()).all(|reply| reply == expected),
            "{:.200}",
            replies.escape_ascii().to_string()
        );
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        line
    }
}

/// Appends a Redis command to `out`.
pub fn resp(words: &[&[u8]], out: &mut Vec<u8>) {
    write!(out, "*{}\r\n", words.len()).unwrap();
    for word in words {
        write!(out, "${}\r\n", word.len()).unwrap();
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}
