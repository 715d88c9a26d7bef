//! memcached's text protocol.

mod commands;
mod parse;
mod stats;

use super::hall::Count;
use super::output::SLACK;
use super::{Context, Next, Protocol, http};
use crate::store::{Halt, Key};
use commands::VALUE_LINE;
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::read::Found;
use nibble_layout::record::{Expiry, Meta};
use nibble_layout::stages::GROUP;
use parse::{Action, Incomplete, Request, Retrieval, Storage, Time};

/// Libraries read the first numbers, and refuse a server whose first is zero. This is the last
/// memcached with no meta commands.
const VERSION: &str = concat!("1.5.0-nibble-", env!("CARGO_PKG_VERSION"));
/// The first byte of a request in the binary protocol.
const BINARY: u8 = 0x80;

pub(super) struct Client {
    is_trusted: bool,
    has_spoken: bool,
    /// The retrieval whose remaining keys start the input.
    retrieval: Option<Retrieval>,
    /// How much of the input has no line feed.
    searched: usize,
    /// How many bytes of a refused value are yet to come.
    skipping: usize,
    /// Why the request at the start of the input cannot be taken in.
    refusal: Option<Error>,
}

fn describe(error: &Error) -> String {
    match error.kind() {
        ErrorKind::Full => "SERVER_ERROR out of memory storing object".into(),
        ErrorKind::TooLarge => "SERVER_ERROR object too large for cache".into(),
        ErrorKind::PermissionDenied => format!("CLIENT_ERROR {error}"),
        _ => format!("SERVER_ERROR {error}"),
    }
}

fn say(context: &mut Context<'_>, line: &str) {
    context.out.put(&line.as_bytes()[..line.len().min(SLACK - VALUE_LINE)]);
    context.out.put(b"\r\n");
}

/// A response in the binary protocol that says "not supported", so that such a client fails at once.
fn refuse_binary(context: &mut Context<'_>) {
    let message = "the binary protocol is not supported; use the text protocol";
    let mut header = [0; 24];
    (header[0], header[7], header[11]) = (0x81, 0x83, message.len() as u8);
    context.out.put(&header);
    context.out.put(message.as_bytes());
}

impl Client {
    pub fn new(is_trusted: bool) -> Self {
        let (has_spoken, retrieval, searched, skipping, refusal) = Default::default();
        Self { is_trusted, has_spoken, retrieval, searched, skipping, refusal }
    }

    /// Reads up to a group of requests, or says what the first one lacks.
    #[inline(always)]
    fn read<'a>(&mut self, mut input: &'a [u8]) -> Result<Vec<Request<'a>>, Incomplete> {
        let mut requests = Vec::with_capacity(GROUP.min(input.len() / 8 + 1));
        let (mut retrieval, mut searched) = (self.retrieval, std::mem::take(&mut self.searched));
        while requests.len() < GROUP && !input.is_empty() {
            let request = match retrieval {
                Some(retrieval) => parse::next_key(input, retrieval),
                None => match parse::request(input, std::mem::take(&mut searched), self.is_trusted)
                {
                    Ok(request) => request,
                    Err(incomplete) if requests.is_empty() => return Err(incomplete),
                    Err(_) => break,
                },
            };
            requests.push(request);
            input = &input[request.len..];
            retrieval = match request.action {
                // These change how the rest is read.
                Action::Refuse(..) | Action::Fail(_) => break,
                _ if !self.is_trusted => break,
                Action::Get(retrieval) => Some(retrieval),
                _ => None,
            };
        }
        Ok(requests)
    }

    /// Waits for the rest of a request, or passes over one for which there is no memory.
    fn await_rest(
        &mut self,
        input: &[u8],
        incomplete: Incomplete,
        context: &mut Context<'_>,
    ) -> (usize, Next) {
        let hopeless = match incomplete {
            Incomplete::Data(len, _) => context.session.account().refusal(len),
            Incomplete::Line => None,
        };
        match (incomplete, self.refusal.take().or(hopeless)) {
            (Incomplete::Line, None) => {
                self.searched = input.len();
                (0, Next::Input(None))
            }
            (Incomplete::Line, Some(_)) => {
                say(context, "SERVER_ERROR out of memory reading request");
                (0, Next::Close(None))
            }
            (Incomplete::Data(len, _), None) => (0, Next::Input(Some(len))),
            (Incomplete::Data(len, is_quiet), Some(error)) => {
                if !is_quiet {
                    say(context, &describe(&error));
                }
                self.skipping = len;
                (0, Next::Again)
            }
        }
    }

    /// As in memcached, the first command stores `user password` under any key.
    fn authenticate(&mut self, request: &Request<'_>, context: &mut Context<'_>) -> &'static str {
        let Action::Store { storage: Storage::Set, data, .. } = request.action else {
            return "CLIENT_ERROR unauthenticated";
        };
        let guess = memchr::memchr(b' ', data).map(|space| &data[space + 1..]);
        self.is_trusted = guess
            .zip(context.hall.password.as_ref())
            .is_some_and(|(guess, password)| password.matches(guess));
        context.counts.add(Count::WrongPasswords, usize::from(!self.is_trusted));
        if self.is_trusted { "STORED" } else { "CLIENT_ERROR authentication failure" }
    }

    #[inline(always)]
    fn get(
        nth: usize,
        name: &[u8],
        retrieval: Retrieval,
        context: &mut Context<'_>,
    ) -> Result<(), Halt> {
        let Context { session, out, counts, .. } = context;
        let mut found = Found::Busy;
        if retrieval == (Retrieval { with_token: false, touch: None }) {
            found = session.try_read((nth, name), out.bytes(), |hit, out| {
                let fits = out.capacity() - out.len() >= name.len() + VALUE_LINE + hit.len + SLACK;
                fits.then(|| commands::value_line(name, hit.meta.flags, hit.len, out))
                    .map(|()| out.extend_from_slice(b"\r\n"))
                    .is_some()
            });
        }
        let is_there = match found {
            Found::Hit => {
                out.put(b"\r\n");
                true
            }
            Found::Miss => {
                out.rewind();
                false
            }
            Found::Busy => session.with_key((Some(nth), name), &[], |key| {
                out.rewind();
                commands::get(key, name, retrieval, out)
            })?,
        };
        counts.add(if is_there { Count::Hits } else { Count::Misses }, 1);
        Ok(())
    }

    /// Runs a request whose reply has begun.
    #[inline(always)]
    fn execute(
        &mut self,
        nth: usize,
        request: &Request<'_>,
        context: &mut Context<'_>,
    ) -> Result<(), Halt> {
        let (Context { session, out, engine, hall, counts }, key) =
            (&mut *context, (Some(nth), request.key));
        let said = match request.action {
            Action::Quit => return Ok(()),
            Action::Refuse(line, _) | Action::Fail(line) => line,
            _ if !self.is_trusted => self.authenticate(request, context),
            Action::Get(retrieval) => return Self::get(nth, request.key, retrieval, context),
            Action::End => "END",
            Action::Store { storage, flags, time, data } => {
                let is_done = storage == Storage::Set
                    && time
                        .time_to_live()
                        .is_some_and(|ttl| session.try_put((nth, request.key), data, ttl, flags));
                let said = if is_done {
                    "STORED"
                } else {
                    let meta = Meta { expiry: time.expiry(), flags };
                    session.with_key(key, data, |key| commands::store(key, storage, meta, data))?
                };
                counts.add(Count::Stores, 1);
                said
            }
            Action::Increment(by) => session
                .with_key(key, &[], |key| commands::count(key, |old| old.wrapping_add(by), out))?,
            Action::Decrement(by) => session.with_key(key, &[], |key| {
                commands::count(key, |old| old.saturating_sub(by), out)
            })?,
            Action::Touch(time) => session.with_key(key, &[], |key| commands::touch(key, time))?,
            Action::Delete => session.with_key(key, &[], |key| {
                Ok(if key.remove()? { "DELETED" } else { "NOT_FOUND" })
            })?,
            Action::Flush(time) => {
                session.refusal(&[]).map_or(Ok(()), Err)?;
                let engine = session.pause();
                hall.flush_at(if time == Time(0) { Expiry(0) } else { time.expiry() }, engine);
                "OK"
            }
            Action::Stats(group) => session.with_memory(|_| {
                out.add(stats::report(group, engine, hall).as_bytes()).map(|()| "")
            })?,
            Action::Version => {
                out.put(b"VERSION ");
                VERSION
            }
            Action::Say(line) => line,
        };
        say(context, said);
        Ok(())
    }

    /// Runs a group. Returns how many bytes are done with.
    #[inline(always)]
    fn run_group(
        &mut self,
        input: &[u8],
        requests: &[Request<'_>],
        context: &mut Context<'_>,
    ) -> (usize, Next) {
        let mut done = 0;
        for (nth, request) in requests.iter().enumerate() {
            if !context.out.begin() {
                return (done, Next::Flush);
            }
            let is_trusted = self.is_trusted;
            let failed = match self.execute(nth, request, context) {
                Ok(()) => false,
                Err(Halt::Failed(error)) => {
                    context.out.rewind();
                    say(context, &describe(&error));
                    true
                }
                Err(halt) => {
                    context.out.rewind();
                    let is_blind = |later: &&Request<'_>| {
                        later.key.is_empty()
                            || matches!(later.action, Action::Store { storage: Storage::Set, .. })
                    };
                    context.session.fetch_ahead(
                        requests[nth + 1..]
                            .iter()
                            .filter(|later| !is_blind(later))
                            .map(|later| later.key),
                    );
                    return (done, Next::Retry(halt));
                }
            };
            if request.is_quiet {
                context.out.rewind();
            }
            done += request.len;
            self.retrieval = None;
            match request.action {
                Action::Get(retrieval) if is_trusted && !failed => {
                    self.retrieval = Some(retrieval);
                    continue;
                }
                // An error stands in for the rest of the values, and for their end.
                Action::Get(_) => {
                    return (
                        done + 1
                            + memchr::memchr(b'\n', &input[done..]).expect("the line is whole"),
                        Next::Again,
                    );
                }
                Action::Quit | Action::Fail(_) => return (done, Next::Close(None)),
                Action::Refuse(_, len) => self.skipping = len,
                _ => {}
            }
            context.counts.add(Count::MemcachedCommands, 1);
        }
        (done, if done == input.len() { Next::Input(None) } else { Next::Again })
    }
}

impl Protocol for Client {
    fn run(&mut self, input: &[u8], context: &mut Context<'_>) -> (usize, Next) {
        if input.is_empty() {
            return (0, Next::Input(None));
        } else if self.skipping > 0 {
            let len = self.skipping.min(input.len());
            self.skipping -= len;
            return (len, Next::Again);
        } else if !context.out.begin() {
            return (0, Next::Flush);
        } else if !self.has_spoken {
            if input[0] == BINARY {
                refuse_binary(context);
                return (
                    0,
                    Next::Close(Some(
                        "it speaks memcached's binary protocol, and only the text protocol is served",
                    )),
                );
            }
            // Empty lines may come before a request of HTTP.
            let start = input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
            let line = memchr::memchr(b'\n', &input[start.max(self.searched)..])
                .map(|end| &input[start..start.max(self.searched) + end]);
            if line.is_some_and(|line| http::is_request(line, true)) {
                return (0, Next::Close(Some(http::REASON)));
            }
            self.has_spoken = line.is_some();
        }
        match self.read(input) {
            Ok(requests) => {
                if self.is_trusted {
                    context.session.stage(requests.iter().map(|request| request.key));
                }
                self.run_group(input, &requests, context)
            }
            Err(incomplete) => self.await_rest(input, incomplete, context),
        }
    }

    fn refuse(&mut self, error: Error) {
        self.refusal = Some(error);
    }

    fn is_untrusted(&self) -> bool {
        !self.is_trusted
    }
}
