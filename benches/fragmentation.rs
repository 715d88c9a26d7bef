//! The fragmentation test of the Nibble paper, beside Redis and memcached.
//!
//! Each figure is the most memory that the kernel held for the server, over the live keys and values.
//! Flags: `--live SIZE`, `--only P1`.

mod common;

use common::daemon::{Daemon, Process};
use common::fragmentation::{PATTERNS, Pattern, Target, name, run_pattern};
use common::peers::{Peer, resp};
use common::{Report, argument, wanted};
use plotters::prelude::*;
use std::io::{Read, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

struct Redis<'a>(&'a mut Peer);
struct Memcached<'a>(&'a mut Peer);

/// Sends requests in pipelines of about a megabyte. Each must be answered with `reply`.
fn send_all(
    peer: &mut Peer,
    keys: impl Iterator<Item = u64>,
    reply: &[u8],
    encode: impl Fn(u64, &mut Vec<u8>),
) {
    let (mut keys, mut requests) = (keys.peekable(), Vec::new());
    while keys.peek().is_some() {
        let mut count = 0;
        requests.clear();
        while requests.len() < 1 << 20
            && count < 200
            && let Some(key) = keys.next()
        {
            encode(key, &mut requests);
            count += 1;
        }
        peer.send(&requests);
        peer.expect(reply, count);
    }
}

impl Target for Redis<'_> {
    fn put(&mut self, keys: Range<u64>, len: usize) -> Result<(), String> {
        send_all(self.0, keys, b"+OK\r\n", |key, out| {
            resp(&[b"SET", &name(key), &vec![key as u8; len]], out)
        });
        Ok(())
    }

    fn delete(&mut self, keys: &[u64]) {
        send_all(self.0, keys.iter().copied(), b":1\r\n", |key, out| {
            resp(&[b"DEL", &name(key)], out)
        });
    }

    fn holds(&mut self, key: u64, len: usize) -> bool {
        self.0.send(&[b"*2\r\n$6\r\nSTRLEN\r\n$8\r\n", &name(key)[..], b"\r\n"].concat());
        self.0.line() == format!(":{len}\r\n")
    }
}

impl Target for Memcached<'_> {
    fn put(&mut self, keys: Range<u64>, len: usize) -> Result<(), String> {
        send_all(self.0, keys, b"STORED\r\n", |key, out| {
            write!(out, "set {} 0 0 {len}\r\n", str::from_utf8(&name(key)).unwrap()).unwrap();
            out.extend(std::iter::repeat_n(key as u8, len).chain(*b"\r\n"));
        });
        Ok(())
    }

    fn delete(&mut self, keys: &[u64]) {
        send_all(self.0, keys.iter().copied(), b"DELETED\r\n", |key, out| {
            out.extend([b"delete ", &name(key)[..], b"\r\n"].concat())
        });
    }

    fn holds(&mut self, key: u64, len: usize) -> bool {
        self.0.send(&[b"get ", &name(key)[..], b"\r\n"].concat());
        self.0.line().ends_with(&format!(" {len}\r\n"))
            && self.0.replies.read_exact(&mut vec![0; len + 7]).is_ok()
    }
}

/// Runs the pattern, and returns the server's peak over the live bytes.
fn bloat(
    server: &Process,
    target: &mut impl Target,
    pattern: &Pattern,
    live: u64,
) -> Result<f64, String> {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut peak = 0;
            while !done.load(Relaxed) {
                peak = peak.max(server.memory());
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            peak.max(server.memory())
        });
        let kept = run_pattern(target, pattern, live);
        done.store(true, Relaxed);
        assert!(kept?.iter().step_by(97).all(|&key| target.holds(key, pattern.first)));
        Ok(watcher.join().unwrap() as f64 / live as f64)
    })
}

/// Nibble gets the budget that it aims for, and one percent more each time that it refuses a write.
fn nibble(pattern: &Pattern, live: u64) -> f64 {
    let within = |ratio: f64| {
        let daemon = Daemon::start(&["--memory", &((live as f64 * ratio) as u64).to_string()]);
        bloat(&daemon.process, &mut daemon.client(), pattern, live).ok()
    };
    (0..100).find_map(|more| within(pattern.aim + f64::from(more) / 100.0)).unwrap()
}

fn main() {
    let (live, mut report, mut rows) =
        (argument("live", 1 << 30), Report::new("fragmentation"), Vec::new());
    for pattern in PATTERNS.iter().filter(|pattern| wanted(pattern.name)) {
        let ours = nibble(pattern, live);
        report.at_most(&format!("{}: Nibble", pattern.name), ours, pattern.limit);
        let redis = {
            let (process, mut peer) = Peer::redis();
            bloat(&process, &mut Redis(&mut peer), pattern, live).unwrap()
        };
        report.figure(&format!("{}: Redis", pattern.name), redis, "");
        let memcached = {
            let (process, mut peer) =
                Peer::memcached(&["-M", "-m", &(4 * (live >> 20) + 64).to_string()]);
            bloat(&process, &mut Memcached(&mut peer), pattern, live).unwrap()
        };
        report.figure(&format!("{}: memcached", pattern.name), memcached, "");
        rows.push((pattern, [ours, redis, memcached]));
    }
    chart(&report.path("svg"), &rows, live).unwrap();
    report.save();
}

fn chart(
    path: &std::path::Path,
    rows: &[(&Pattern, [f64; 3])],
    live: u64,
) -> Result<(), Box<dyn std::error::Error>> {
    let area = SVGBackend::new(path, (860, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let top = rows.iter().flat_map(|row| row.1).fold(1.0, f64::max) + 0.3;
    let title = format!(
        "Peak memory over {} of live data, after a change of value size (lower is better)",
        indicatif::HumanBytes(live)
    );
    let mut builder = ChartBuilder::on(&area);
    builder
        .caption(title, ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(30)
        .y_label_area_size(40);
    let mut chart = builder.build_cartesian_2d(-0.5..rows.len() as f64 - 0.5, 0.0..top)?;
    let size = |bytes: usize| {
        if bytes.is_multiple_of(1024) { format!("{}K", bytes >> 10) } else { bytes.to_string() }
    };
    let label = |at: &f64| {
        rows.get(at.round() as usize).map_or(String::new(), |(p, _)| {
            format!("{}: {} → {}", p.name, size(p.first), size(p.second))
        })
    };
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(rows.len())
        .x_label_formatter(&label)
        .label_style(("sans-serif", 15))
        .draw()?;
    let stores = [
        ("Nibble", common::chart::OURS),
        ("Redis", RGBColor(213, 94, 0)),
        ("memcached", common::chart::THEIRS),
    ];
    for (nth, (store, colour)) in stores.into_iter().enumerate() {
        let bars = || {
            rows.iter()
                .enumerate()
                .map(|(row, (_, ratios))| (row as f64 - 0.39 + 0.26 * nth as f64, ratios[nth]))
        };
        let series = chart.draw_series(
            bars().map(|(x, y)| Rectangle::new([(x, 0.0), (x + 0.25, y)], colour.filled())),
        )?;
        series
            .label(store)
            .legend(move |(x, y)| Rectangle::new([(x, y - 6), (x + 12, y + 6)], colour.filled()));
        chart.draw_series(bars().map(|(x, y)| {
            Text::new(format!("{y:.2}"), (x + 0.02, y + top / 22.0), ("sans-serif", 15))
        }))?;
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .background_style(WHITE)
        .label_font(("sans-serif", 15))
        .draw()?;
    Ok(area.present()?)
}
