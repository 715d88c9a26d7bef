//! Redis's protocol, RESP2 and RESP3, with the replies and error texts of Redis 7.2.

mod bits;
mod connection;
mod dispatch;
mod expiry;
mod float;
mod glob;
mod introspection;
mod keys;
mod keyspace;
mod multi;
mod parse;
mod persistence;
mod reply;
mod server;
mod strings;
mod table;

use super::hall::{Count, Counts, Labels, Profile};
use super::{Context, Hall, Next, Protocol, http};
use crate::store::{Account, Engine, Halt};
use dispatch::Call;
use multi::{Queue, Watches};
use nibble_layout::error::Error;
use nibble_layout::stages::GROUP;
use parse::{Malformed, Walk};
use reply::Reply;
use std::rc::Rc;
use std::sync::Arc;

/// The Redis that clients are told they have reached.
const VERSION: &str = "7.2.0";
/// A request with more arguments is read by itself, and its list of them counts as its client's.
const FEW: usize = 1024;

/// Whether commands are answered.
#[derive(Clone, Copy, PartialEq)]
enum Replies {
    On,
    Off,
    /// Not this many.
    Skip(u8),
}

/// What commands can change of a connection. They work on a copy, since they may be run again.
#[derive(Clone)]
struct State {
    labels: Labels,
    is_trusted: bool,
    replies: Replies,
}

/// What a command with no key works with.
struct Local<'a> {
    state: State,
    profile: &'a Profile,
    account: &'a Rc<Account>,
    engine: &'a Engine,
    hall: &'a Hall,
    counts: &'a Counts,
}

fn count_found(counts: &Counts, [misses, hits]: [usize; 2]) {
    counts.add(Count::Misses, misses);
    counts.add(Count::Hits, hits);
}

pub(super) struct Client {
    state: State,
    profile: Arc<Profile>,
    queue: Option<Queue>,
    watches: Watches,
    has_quit: bool,
    has_spoken: bool,
    /// How far the next request has been read, if it has many arguments or is being passed over.
    walk: Option<Walk>,
    /// The reply to a request that is being passed over.
    refusal: Option<Error>,
}

impl Client {
    pub fn new(profile: Arc<Profile>, account: &Rc<Account>, is_trusted: bool) -> Self {
        let state = State { labels: Labels::default(), is_trusted, replies: Replies::On };
        let (queue, has_quit, has_spoken, walk, refusal) = Default::default();
        Self {
            state,
            profile,
            queue,
            watches: Watches::new(account),
            has_quit,
            has_spoken,
            walk,
            refusal,
        }
    }

    /// Runs the whole, ordinary requests at the start of `input`, as one staged group.
    #[inline(always)]
    fn run_group(&mut self, input: &[u8], context: &mut Context<'_>) -> Option<(usize, Next)> {
        let most = GROUP.min(input.len() / 16 + 1);
        // For each request, where its arguments and its bytes end.
        let (mut arguments, mut ends, mut at) =
            (Vec::with_capacity(3 * most), Vec::with_capacity(most), 0);
        while ends.len() < GROUP
            && arguments.len() < FEW
            && let rest @ [b'*', ..] = &input[at..]
            && let Ok(Some(mut walk @ Walk { left: 1..=FEW, .. })) =
                Walk::begin(rest, self.state.is_trusted)
            && walk.collect(rest, &mut arguments) == Ok(true)
        {
            at += walk.at;
            ends.push((arguments.len(), at));
        }
        let requests = || {
            let starts = [0].into_iter().chain(ends.iter().map(|&(end, _)| end));
            starts.zip(&ends).map(|(start, &(end, at))| (&arguments[start..end], at))
        };
        // Before the password, a request must not even reach the store.
        let is_staged = self.state.is_trusted && !ends.is_empty();
        if is_staged {
            context.session.stage(
                requests().map(|(arguments, _)| arguments.get(1).copied().unwrap_or_default()),
            );
        }
        let mut done = 0;
        for (nth, (arguments, end)) in requests().enumerate() {
            if let Some(next) = self.run_one(
                Call { arguments, source: input, staged: is_staged.then_some(nth) },
                context,
            ) {
                if context.session.awaits_disk() && self.queue.is_none() {
                    context.session.fetch_ahead(
                        requests()
                            .skip(nth + 1)
                            .filter_map(|(arguments, _)| table::key_read_by(arguments)),
                    );
                }
                return Some((if self.has_quit { end } else { done }, next));
            }
            done = end;
        }
        (done > 0)
            .then_some((done, if done == input.len() { Next::Input(None) } else { Next::Again }))
    }

    /// Returns what is needed before anything else may run.
    #[inline(always)]
    fn run_one(&mut self, call: Call<'_>, context: &mut Context<'_>) -> Option<Next> {
        if !context.out.begin() {
            return Some(Next::Flush);
        }
        match self.execute(call, context) {
            Ok(()) => self.has_quit.then_some(Next::Close(None)),
            Err(halt) => Some(Next::Retry(halt)),
        }
    }

    /// Runs a request of `len` bytes whose list of `count` arguments `collect` makes.
    fn run_apart<'a>(
        &mut self,
        (source, len): (&'a [u8], usize),
        count: usize,
        collect: impl FnOnce(&mut Vec<&'a [u8]>) -> Result<bool, Malformed>,
        context: &mut Context<'_>,
    ) -> Result<(usize, Next), Malformed> {
        let mut claim = context.session.account().claim();
        match context.session.with_memory(|_| claim.resize(count * size_of::<&[u8]>())) {
            Ok(()) => {}
            Err(Halt::Failed(error)) => {
                self.watches.note_refusal(source);
                return Ok((len, self.answer_refusal(error, context)));
            }
            Err(halt) => return Ok((0, Next::Retry(halt))),
        }
        let mut arguments = Vec::with_capacity(count);
        collect(&mut arguments)?;
        let call = Call { arguments: &arguments, source, staged: None };
        Ok((count > 0)
            .then(|| self.run_one(call, context))
            .flatten()
            .map_or((len, Next::Again), |next| (0, next)))
    }

    fn answer_refusal(&mut self, error: Error, context: &mut Context<'_>) -> Next {
        self.reject(b"", error.into(), context);
        self.finish(context);
        Next::Again
    }

    /// An array that is incomplete, empty, long, malformed or refused.
    fn run_array(
        &mut self,
        input: &[u8],
        context: &mut Context<'_>,
    ) -> Result<(usize, Next), Malformed> {
        let begin = |is_trusted| Walk::begin(input, is_trusted);
        let walk =
            self.walk.take().map_or_else(|| begin(self.state.is_trusted), |walk| Ok(Some(walk)))?;
        let Some(mut walk) = walk else { return Ok((0, Next::Input(None))) };
        let is_whole = walk.skim(input)?;
        self.refusal = self.refusal.take().or_else(|| context.session.account().refusal(walk.at));
        if self.refusal.is_some() {
            self.watches.note_refusal(input);
        }
        if let Some(error) = self.refusal.take_if(|_| is_whole) {
            Ok((walk.at, self.answer_refusal(error, context)))
        } else if is_whole {
            let mut again = begin(true)?.expect("it was read before");
            self.run_apart((input, walk.at), again.left, |list| again.collect(input, list), context)
        } else {
            let done = if self.refusal.is_some() { walk.at.min(input.len()) } else { 0 };
            walk.at -= done;
            self.walk = Some(walk);
            Ok((done, Next::Input(walk.total())))
        }
    }

    fn run_inline(
        &mut self,
        input: &[u8],
        context: &mut Context<'_>,
    ) -> Result<(usize, Next), Malformed> {
        let Some(line) = parse::line(input)? else {
            return self.refusal.take().map_or(Ok((0, Next::Input(None))), |_| {
                Err(Malformed::Because("too big inline request"))
            });
        };
        if http::is_request(line, !self.has_spoken) {
            return Ok((0, Next::Close(Some(http::REASON))));
        }
        let (text, ends) = parse::words(line)?;
        let starts = [0].into_iter().chain(ends.iter().copied());
        let words = starts.zip(&ends).map(|(start, &end)| &text[start.into()..end.into()]);
        let collect = |list: &mut Vec<_>| {
            list.extend(words);
            Ok(true)
        };
        let ran = self.run_apart((&text, line.len()), ends.len(), collect, context)?;
        self.has_spoken |= ran.0 > 0 && !ends.is_empty();
        Ok(ran)
    }
}

impl Protocol for Client {
    fn run(&mut self, input: &[u8], context: &mut Context<'_>) -> (usize, Next) {
        if input.is_empty() {
            return (0, Next::Input(None));
        } else if self.walk.is_none()
            && let Some(ran) = self.run_group(input, context)
        {
            self.has_spoken |= ran.0 > 0;
            return ran;
        } else if !context.out.begin() {
            return (0, Next::Flush);
        }
        let ran = match self.walk.is_some() || input[0] == b'*' {
            true => self.run_array(input, context),
            false => self.run_inline(input, context),
        };
        ran.unwrap_or_else(|malformed| {
            let why = match malformed {
                Malformed::Because(why) => why.into(),
                Malformed::NotABulk(byte) => [b"expected '$', got '", &[byte][..], b"'"].concat(),
            };
            Reply::new(context.out, false).error(&[&b"ERR Protocol error: "[..], &why].concat());
            (0, Next::Close(None))
        })
    }

    fn refuse(&mut self, error: Error) {
        self.refusal = Some(error);
    }

    fn is_untrusted(&self) -> bool {
        !self.state.is_trusted
    }
}
