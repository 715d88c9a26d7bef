//! `nibble load`: puts the keys of a dump.

use super::lines::{Line, MAX_LINE, Meaning};
use super::{output, progress};
use crate::{Error, ErrorKind, Pipeline, Result};
use nibble_client::Client;
use nibble_layout::record::{Expiry, Meta};
use nibble_layout::wire::request::{Code, Request};
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

/// Keys are sent once they have about this many bytes.
const BATCH_BYTES: usize = 256 << 10;

/// Calls `visit` with the line number, key, value, expiry and flags of each key.
fn read(
    input: impl Read,
    mut visit: impl FnMut(u64, Vec<u8>, Vec<u8>, Meta) -> Result<()>,
) -> Result<()> {
    let input = encoding_rs_io::DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    let (mut input, mut line) = (BufReader::with_capacity(1 << 16, input), Vec::new());
    // The keys since a first line whose last line has not come.
    let (mut open, mut is_empty) = (None, true);
    for number in 1.. {
        let bad =
            |why: String| Error::new(ErrorKind::InvalidInput, format!("line {number}: {why}"));
        line.clear();
        let len = input.by_ref().take(MAX_LINE as u64 + 1).read_until(b'\n', &mut line);
        match len.map_err(|cause| Error::os(format!("read line {number}"), cause))? {
            0 if is_empty => return Err(bad("the dump is empty".into())),
            0 if open.is_some() => {
                return Err(bad("the dump was cut short: its last line is missing".into()));
            }
            0 => break,
            len if len > MAX_LINE => {
                return Err(bad(format!("it has more than {MAX_LINE} bytes, which is the limit")));
            }
            _ if line.trim_ascii().is_empty() => continue,
            _ => is_empty = false,
        }
        match (Line::read(line.trim_ascii_end()).map_err(bad)?, open) {
            (Meaning::Start, None) => open = Some(0),
            (Meaning::Start, Some(_)) => {
                return Err(bad("another dump starts, and the one before it was cut short".into()));
            }
            (Meaning::End(keys), Some(found)) if keys == found => open = None,
            (Meaning::End(keys), Some(found)) => {
                return Err(bad(format!(
                    "the dump should have {keys} keys, and has {found}; if you edited it, remove its first and last lines"
                )));
            }
            (Meaning::End(_), None) => {
                return Err(bad("the dump ends here, and its first line is missing".into()));
            }
            (Meaning::Key(key, value, meta), _) => {
                open = open.map(|found| found + 1);
                visit(number, key, value, meta)?;
            }
        }
    }
    Ok(())
}

struct Loader<'a> {
    client: &'a Client,
    /// The run of the daemon that got the first key.
    instance: Option<u64>,
    /// The line, key, value, expiry and flags of those that are not sent yet.
    waiting: Vec<(u64, Vec<u8>, Vec<u8>, Meta)>,
    bytes: usize,
    loaded: u64,
    expired: u64,
}

impl Loader<'_> {
    fn add(&mut self, number: u64, key: Vec<u8>, value: Vec<u8>, meta: Meta) -> Result<()> {
        self.bytes += key.len() + value.len() + 64;
        self.waiting.push((number, key, value, meta));
        if self.bytes >= BATCH_BYTES { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<()> {
        let (mut pipeline, mut numbers, now) = (Pipeline::new(), Vec::new(), Expiry::now());
        self.bytes = 0;
        for (number, key, value, meta) in self.waiting.drain(..) {
            if meta.expiry <= now {
                self.expired += 1;
                continue;
            }
            let put = Request::with_value(Code::Put, &key, &value).with_meta(meta);
            pipeline.push(Request { chained: !numbers.is_empty(), ..put });
            numbers.push(number);
        }
        let Some(&last) = numbers.last() else { return Ok(()) };
        let failure = match self.client.run(&pipeline) {
            Ok(_)
                if *self.instance.get_or_insert(self.client.instance())
                    != self.client.instance() =>
            {
                Some((
                    0,
                    Error::new(
                        ErrorKind::Disconnected,
                        "the daemon restarted, and may have lost what was loaded",
                    ),
                ))
            }
            Ok(replies) => {
                replies.into_iter().enumerate().find_map(|(nth, reply)| Some((nth, reply.err()?)))
            }
            Err(error) => Some((error.completed(), error)),
        };
        self.loaded += failure.as_ref().map_or(numbers.len(), |(nth, _)| *nth) as u64;
        failure.map_or(Ok(()), |(nth, error)| {
            Err(Error::new(
                error.kind(),
                format!("line {}: {error}", numbers.get(nth).unwrap_or(&last)),
            ))
        })
    }
}

pub(super) fn run(client: &Client, file: Option<&Path>) -> Result<()> {
    let path = file.filter(|path| *path != Path::new("-"));
    let name = path.map_or("standard input".into(), |path| format!("{path:?}"));
    let failed = |cause| Error::os(format!("read {name}"), cause);
    let mut input = path
        .map_or_else(|| std::io::stdin().as_fd().try_clone_to_owned().map(File::from), File::open)
        .map_err(failed)?;
    let in_context = |error: Error, loaded: u64| {
        let outcome = if loaded == 0 {
            "No key was loaded".into()
        } else {
            format!("The {loaded} keys before it were loaded")
        };
        Error::new(error.kind(), format!("{name}, {error}. {outcome}"))
    };
    // A file can be read twice, so a bad one changes nothing.
    let size = input.metadata().ok().filter(|found| found.is_file()).map(|found| found.len());
    if let Some(size) = size {
        let start = input.stream_position().map_err(failed)?;
        read(progress::bar("checking", size).wrap_read(&input), |_, _, _, _| Ok(()))
            .map_err(|error| in_context(error, 0))?;
        input.seek(std::io::SeekFrom::Start(start)).map_err(failed)?;
    }
    let (bar, mut loader) = (
        size.map_or_else(|| progress::bytes("loading"), |size| progress::bar("loading", size)),
        Loader { client, instance: None, waiting: Vec::new(), bytes: 0, loaded: 0, expired: 0 },
    );
    let read = read(bar.wrap_read(&input), |number, key, value, meta| {
        loader.add(number, key, value, meta)
    });
    loader.send().and(read).map_err(|error| in_context(error, loader.loaded))?;
    drop(bar);
    let expired = if loader.expired > 0 {
        format!(", and left out {} that had expired", loader.expired)
    } else {
        String::new()
    };
    output(|out| writeln!(out, "loaded {} keys{expired}", loader.loaded))
}
