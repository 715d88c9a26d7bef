//! Asks a daemon for its metrics and its health.

use super::daemon::Daemon;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

pub fn connect(daemon: &Daemon) -> TcpStream {
    TcpStream::connect(
        daemon.log().lines().find_map(|line| Some(line.split_once("metrics at ")?.1)).unwrap(),
    )
    .unwrap()
}

/// Sends an HTTP request, and returns the status code and the body of the response.
pub fn ask(daemon: &Daemon, request: &[u8]) -> (u16, String) {
    let (mut stream, mut response) = (connect(daemon), String::new());
    stream.write_all(request).and_then(|()| stream.read_to_string(&mut response)).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

pub fn get(daemon: &Daemon, path: &str) -> (u16, String) {
    ask(daemon, format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes())
}

/// The sum of the samples that start with `name`.
pub fn sample(metrics: &str, name: &str) -> f64 {
    let values = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("nibble_")?.strip_prefix(name)?.rsplit_once(' '));
    values
        .filter(|(labels, _)| labels.is_empty() || labels.starts_with('{'))
        .map(|(_, value)| value.parse::<f64>().unwrap())
        .reduce(|a, b| a + b)
        .expect(name)
}

pub fn passes_promtool(metrics: &str) -> bool {
    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("`make test` provides promtool");
    promtool.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    promtool.wait().unwrap().success()
}
