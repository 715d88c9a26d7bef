//! Makes the first reads of many lookups together, through io_uring.

use super::edition::Search;
use io_uring::{IoUring, opcode, types};
use std::os::fd::AsRawFd;

pub(crate) struct Ring(IoUring);

impl Ring {
    /// For up to `depth` reads at a time. Containers and some hosts forbid it.
    pub fn new(depth: usize) -> std::io::Result<Self> {
        let mut ring = IoUring::new(depth as u32)?;
        // A filter may allow the setup and not the use.
        ring.submit_and_wait(0)?;
        ring.completion().for_each(drop);
        Ok(Self(ring))
    }

    /// A read that fails is left to its lookup, which makes it again and reports the cause.
    pub fn read(&mut self, searches: &mut [Search<'_>]) {
        let mut waiting = 0;
        for (nth, reader) in searches
            .iter_mut()
            .enumerate()
            .filter_map(|(nth, search)| Some((nth, search.reader()?)))
        {
            let Some(file) = reader.file.handle.real().map(AsRawFd::as_raw_fd) else { continue };
            let (bytes, at) = reader.prepare(0);
            let read = opcode::Read::new(types::Fd(file), bytes.as_mut_ptr(), bytes.len() as u32)
                .offset(at);
            // SAFETY: the reader keeps the file and the memory, and stays borrowed until the loop
            // below has seen the end of each read.
            waiting += usize::from(
                unsafe { self.0.submission().push(&read.build().user_data(nth as u64)) }.is_ok(),
            );
        }
        while waiting > 0 {
            match self.0.submit_and_wait(waiting).map_err(|error| error.raw_os_error()) {
                Ok(_) | Err(Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM)) => {}
                Err(code) => {
                    // The kernel may still write to the memory, so that must never be freed.
                    tracing::error!("io_uring has failed with error {code:?}");
                    std::process::abort();
                }
            }
            for done in self.0.completion() {
                let reader = searches[done.user_data() as usize].reader().expect("it has asked");
                reader.accept(done.result().max(0) as usize);
                waiting -= 1;
            }
        }
    }
}
