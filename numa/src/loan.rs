//! Lending a part of a file to other processes, and finding out whether any still has it.
//!
//! A loan is an open-file-description lock. The kernel drops it with the last descriptor or mapping
//! of its description, in whichever process that is and however that ends.

use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;

fn lock_on(range: Range<usize>, kind: i32) -> libc::flock {
    assert!(!range.is_empty(), "a length of zero would mean the rest of the file");
    let (l_start, l_len) = (range.start as i64, range.len() as i64);
    libc::flock { l_type: kind as i16, l_whence: libc::SEEK_SET as i16, l_start, l_len, l_pid: 0 }
}

/// Opens `file` anew for reading, with a loan of `range`.
pub fn lend(file: &File, range: Range<usize>) -> io::Result<OwnedFd> {
    let lent = crate::reopen_read_only(file)?;
    fcntl(&lent, FcntlArg::F_OFD_SETLK(&lock_on(range, libc::F_RDLCK)))?;
    Ok(lent)
}

/// The whole of some loan that overlaps `range`.
pub fn find(file: &File, range: Range<usize>) -> io::Result<Option<Range<usize>>> {
    let mut lock = lock_on(range.clone(), libc::F_WRLCK);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    let end = if lock.l_len == 0 { range.end } else { (lock.l_start + lock.l_len) as usize };
    Ok((i32::from(lock.l_type) != libc::F_UNLCK).then_some(lock.l_start as usize..end))
}

/// The loans within `range`, lowest first. Those that overlap count as one.
pub fn all(file: &File, range: Range<usize>) -> io::Result<Vec<Range<usize>>> {
    let (mut found, mut unsearched) = (Vec::new(), vec![range.clone()]);
    while let Some(part) = unsearched.pop() {
        if !part.is_empty()
            && let Some(loan) = find(file, part.clone())?
        {
            unsearched.extend([part.start..loan.start, loan.end..part.end]);
            found.push(loan.start.max(range.start)..loan.end.min(range.end));
        }
    }
    found.sort_by_key(|loan| loan.start);
    found.dedup_by(|later, earlier| {
        let overlaps = later.start < earlier.end;
        earlier.end = if overlaps { earlier.end.max(later.end) } else { earlier.end };
        overlaps
    });
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loans_are_found_until_their_descriptors_are_closed() {
        let region = crate::Region::new("test", 4096).unwrap();
        let ranges = [50..60, 10..20, 50..70, 20..30, 0..1];
        let mut loans = Vec::from(ranges.map(|range| lend(region.file(), range).unwrap()));
        assert_eq!(all(region.file(), 1..4096).unwrap(), [10..20, 20..30, 50..70]);
        loans.truncate(1);
        assert_eq!(all(region.file(), 0..4096).unwrap(), vec![50..60; 1]);
    }
}
