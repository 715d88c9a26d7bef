//! Runs a real etcd, on loopback or with each member on a host of its own.

use super::daemon::{Process, eventually};
use super::hosts::Host;
use serde_json::Value;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering};

/// A loopback address that no other test uses, so that all its ports are free.
pub fn own_address() -> String {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, high | 0x80, low, NEXT.fetch_add(1, Ordering::Relaxed)).to_string()
}

pub struct Etcd {
    pub urls: Vec<String>,
    pub members: Vec<Process>,
    _folder: tempfile::TempDir,
}

impl Etcd {
    /// Starts one member on loopback. Nodes wait for it by themselves.
    pub fn start() -> Self {
        Self::launch(&[(own_address(), None)], "http", &[])
    }

    /// Starts one member at `ip` that serves clients with `scheme`, and has more `flags`.
    pub fn start_with(ip: &str, scheme: &str, flags: &[String]) -> Self {
        Self::launch(&[(ip.into(), None)], scheme, flags)
    }

    pub fn start_on(hosts: &[Host]) -> Self {
        Self::launch(
            &Vec::from_iter(hosts.iter().map(|host| (host.ip.clone(), Some(host)))),
            "http",
            &[],
        )
    }

    fn launch(places: &[(String, Option<&Host>)], scheme: &str, flags: &[String]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let urls = Vec::from_iter(places.iter().map(|(ip, _)| format!("{scheme}://{ip}:23790")));
        let peer = |ip: &str| format!("http://{ip}:23800");
        let all =
            Vec::from_iter(places.iter().map(|(ip, _)| format!("{ip}={}", peer(ip)))).join(",");
        let member = |((ip, host), url): (&(String, Option<&Host>), &String)| {
            let mut command = Command::new("etcd");
            command.current_dir(&folder).args(flags).args([
                "--name",
                ip,
                "--initial-cluster",
                &all,
            ]);
            command.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
            command.args([
                "--listen-peer-urls",
                &peer(ip),
                "--initial-advertise-peer-urls",
                &peer(ip),
            ]);
            command.stderr(File::create(folder.path().join(format!("{ip}.log"))).unwrap());
            host.inspect(|host| host.enter(&mut command));
            Process::spawn(command)
        };
        Self { members: places.iter().zip(&urls).map(member).collect(), urls, _folder: folder }
    }

    /// Calls the JSON gateway of the first member, which must serve plain HTTP, until it succeeds.
    pub fn call(&self, path: &str, body: &Value) {
        let (address, body) = (self.urls[0].strip_prefix("http://").unwrap(), body.to_string());
        let request =
            format!("POST /v3/{path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        eventually(path, || {
            let mut response = String::new();
            let _ = TcpStream::connect(address).and_then(|mut socket| {
                socket.write_all(request.as_bytes())?;
                socket.read_to_string(&mut response)
            });
            response.starts_with("HTTP/1.0 200")
        });
    }

    /// The flag that makes a node use this etcd.
    pub fn flag(&self) -> String {
        format!("--etcd={}", self.urls.join(","))
    }
}
