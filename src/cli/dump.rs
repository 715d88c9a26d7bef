//! `nibble dump`: the store as JSON Lines.

use super::lines::{self, Line};
use super::{output, progress};
use crate::{Error, ErrorKind, Result};
use nibble_client::Client;
use nibble_layout::stages::GROUP;
use std::collections::VecDeque;
use std::io::{BufWriter, IsTerminal, Write};
use std::path::Path;

pub(super) fn run(client: &Client, file: Option<&Path>, prefix: &[u8]) -> Result<()> {
    let Some(path) = file.filter(|path| *path != Path::new("-")) else {
        let mut dumped = Ok(());
        output(|out| {
            write(client, prefix, out, !std::io::stdout().is_terminal())
                .map(|result| dumped = result)
        })?;
        return dumped;
    };
    let failed = |cause| Error::os(format!("write {path:?}"), cause);
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        let mut out =
            BufWriter::new(std::fs::File::options().write(true).open(path).map_err(failed)?);
        return write(client, prefix, &mut out, true)
            .and_then(|dumped| out.flush().map(|()| dumped))
            .map_err(failed)?;
    }
    // An earlier dump of that name stays until this one is whole and on the disk.
    let target = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
    let folder = target.parent().unwrap_or(&target);
    let mut out = BufWriter::new(
        tempfile::Builder::new().prefix(".nibble-dump-").tempfile_in(folder).map_err(failed)?,
    );
    write(client, prefix, &mut out, true).map_err(failed)??;
    let whole = out.into_inner().map_err(|error| failed(error.into_error()))?;
    whole.as_file().sync_all().map_err(failed)?;
    whole.persist(&target).map_err(|error| failed(error.error))?;
    std::fs::File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)
}

/// The inner error is the store's. The dump then lacks its last line.
fn write(
    client: &Client,
    prefix: &[u8],
    out: &mut dyn Write,
    shows_progress: bool,
) -> std::io::Result<Result<()>> {
    let expected = client.stats().ok().and_then(|stats| stats.get("keys")).unwrap_or(0);
    let bar = if shows_progress {
        progress::bar("dumping", expected)
    } else {
        indicatif::ProgressBar::hidden()
    };
    let (mut value, mut keys, instance) = (Vec::new(), 0, client.instance());
    Line { nibble_dump: Some(lines::VERSION), ..Line::default() }.write(out)?;
    let (mut scan, mut group) = (client.scan(prefix), VecDeque::new());
    // Keys that are on the disk alone are read a group at a time.
    let next = || {
        if group.is_empty() {
            group.extend(scan.by_ref().take(GROUP));
            let _ = client.fetch(&Vec::from_iter(group.iter().flatten()));
        }
        group.pop_front()
    };
    for key in std::iter::from_fn(next) {
        match key
            .and_then(|key| Ok(client.get_with_meta(&key, &mut value)?.map(|meta| (key, meta))))
        {
            Ok(Some((key, meta))) => Line::of(&key, &value, meta).write(out)?,
            Ok(None) => continue,
            Err(error) => return Ok(Err(error)),
        }
        keys += 1;
        if keys % 1024 == 0 || value.len() > 1 << 16 {
            bar.set_position(keys);
        }
    }
    if client.instance() != instance {
        return Ok(Err(Error::new(
            ErrorKind::Disconnected,
            "the daemon restarted during the dump",
        )));
    }
    Line { end: Some(true), keys: Some(keys), ..Line::default() }.write(out).map(Ok)
}
