//! Feeds bytes to a protocol and a real store, with no socket: for the fuzz targets, and for tests
//! that cut requests at every byte. Each function panics if it finds a fault.

use super::conversation::{Conversation, Setting};
use super::{Door, Hall, Next, Password};
use crate::store::{Batch, Halt, Progress, Sink};
use crate::{Error, Options, Store};
use nibble_layout::wire::reply::Answer;
use nibble_layout::wire::request::{self, Decoded};

thread_local! {
    /// It has small segments, so that short inputs reach extents and long transactions.
    static STORE: Store = {
        let tuning = "segment=4096,columns=3,topology=numa:1 pu:1".parse().expect("it is valid");
        Store::open(Options::new().memory(4 << 20).tuning(tuning)).expect("it is small")
    };
}

/// The replies of an empty store to `pieces`, which arrive one at a time.
fn converse<'a>(
    door: Door,
    has_password: bool,
    mut pieces: impl Iterator<Item = &'a [u8]>,
) -> Vec<u8> {
    let engine = &STORE.with(|store| store.engine.clone());
    let hall =
        &Hall::new(Password::parse(b"secret").ok().filter(|_| has_password), Vec::new(), 1, 1);
    let setting = Setting { engine, hall, counts: &hall.counts[0] };
    let mut conversation = Conversation::new(setting, hall.enter(door, Default::default()), false);
    let (mut piece, mut replies) = (&[][..], Vec::new());
    loop {
        let mut next = conversation.run(setting);
        while !conversation.output.is_empty() {
            replies.extend(conversation.output.unsent());
            conversation.output.advance(conversation.output.unsent().len());
        }
        if let Next::Input(wanted) = next
            && conversation.input.room().is_empty()
        {
            next = conversation.admit_more(engine, wanted);
        }
        match next {
            Next::Input(_) => {
                let Some(more) =
                    Some(piece).filter(|piece| !piece.is_empty()).or_else(|| pieces.next())
                else {
                    break;
                };
                let room = conversation.input.room();
                let len = room.len().min(more.len());
                room[..len].copy_from_slice(&more[..len]);
                conversation.input.commit(len);
                piece = &more[len..];
                conversation.shrink(len % 2 == 0);
            }
            Next::Close(_) => break,
            Next::Retry(Halt::Parked) => std::thread::park(),
            _ => {}
        }
    }
    drop(conversation);
    engine.clear();
    assert_eq!(
        engine.logs.headroom.connection_bytes(),
        0,
        "a connection gives back all its memory"
    );
    replies
}

/// The replies to `data` must not depend on how it is cut, unless they tell of time or chance. The
/// first byte chooses the cuts, and whether there is a password.
fn check(door: Door, data: &[u8], unrepeatable: &[&str]) -> Vec<u8> {
    let Some((&choice, data)) = data.split_first() else { return Vec::new() };
    let whole = converse(door, choice >= 224, [data].into_iter());
    let cut = converse(door, choice >= 224, data.chunks(usize::from(choice % 32) + 1));
    let has = |text: &[u8], word: &str| {
        text.windows(word.len()).any(|found| found.eq_ignore_ascii_case(word.as_bytes()))
    };
    let may_differ = unrepeatable.iter().any(|word| has(data, word))
        || [&whole, &cut].iter().any(|replies| has(replies, "memory"));
    assert!(may_differ || whole == cut, "{}\n{}", whole.escape_ascii(), cut.escape_ascii());
    whole
}

/// What follows one well-formed reply in RESP.
fn after_reply(replies: &[u8]) -> &[u8] {
    let end = replies.iter().position(|byte| b"\r\n".contains(byte)).expect("a line ends");
    let rest = replies[end..].strip_prefix(b"\r\n").expect("a line has no break within");
    let number = || {
        str::from_utf8(&replies[1..end])
            .ok()
            .and_then(|text| text.parse::<i64>().ok())
            .expect("a number")
    };
    match replies[0] {
        b'+' | b'-' | b'_' => rest,
        b':' | b'$' | b'*' if number() < 0 || replies[0] == b':' => rest,
        b'$' | b'=' => rest[number() as usize..].strip_prefix(b"\r\n").expect("a string ends"),
        b'*' | b'~' => (0..number()).fold(rest, |rest, _| after_reply(rest)),
        b'%' => (0..2 * number()).fold(rest, |rest, _| after_reply(rest)),
        other => panic!("a reply starts with {other:#x}"),
    }
}

/// Redis's protocol. All replies must be well formed.
pub fn resp(data: &[u8]) {
    // Quotes and escapes can spell any of these.
    let unrepeatable =
        ["ttl", "time", "info", "list", "rand", "scan", "px", "pex", "pse", "dbs", "\\", "\"", "'"];
    let replies = check(Door::Resp, data, &unrepeatable);
    let mut rest = &replies[..];
    while !rest.is_empty() {
        rest = after_reply(rest);
    }
}

/// memcached's protocol.
pub fn memcached(data: &[u8]) {
    check(Door::Memcached, data, &["gets", "gats", "stats"]);
}

/// A chunk of a ring. What is decoded must encode to the same request, and get one reply.
pub fn ring(mut chunk: &[u8]) {
    struct Replies(usize);

    impl Sink for Replies {
        fn answer(&mut self, _: Answer<'_>) {
            self.0 += 1;
        }

        fn error(&mut self, _: Error) {
            self.0 += 1;
        }
    }

    let mut requests = Vec::new();
    while let Ok(Decoded::Whole(request)) = request::decode(&mut chunk) {
        let mut encoded = Vec::new();
        request.encode(&mut encoded);
        assert_eq!(request::decode(&mut &encoded[..]), Ok(Decoded::Whole(request)));
        requests.push(request);
    }
    STORE.with(|Store { engine, .. }| {
        let (mut batch, mut replies) = (Batch::new(&requests), Replies(0));
        let ran =
            Progress::default().block_on(|progress| engine.run(&mut batch, progress, &mut replies));
        assert_eq!((ran, replies.0), (Ok(()), requests.len()));
        engine.clear();
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    /// The inputs from which fuzzing starts. Their first byte is for `check`.
    const RESP: &[u8] = include_bytes!("../../../fuzz/seeds/resp/commands");
    const MEMCACHED: &[u8] = include_bytes!("../../../fuzz/seeds/memcached/commands");
    const RING: &[u8] = include_bytes!("../../../fuzz/seeds/ring/requests");

    #[test]
    fn requests_may_be_cut_at_every_byte() {
        for (door, script, last) in [
            (Door::Resp, &RESP[1..], "$4\r\nlast\r\n"),
            (Door::Memcached, &MEMCACHED[1..], "last\r\nEND\r\n"),
        ] {
            let whole = converse(door, false, [script].into_iter());
            assert!(whole.ends_with(last.as_bytes()), "{}", whole.escape_ascii());
            assert_eq!(converse(door, false, script.chunks(1)), whole);
            for at in 1..script.len() {
                assert_eq!(
                    converse(door, false, [&script[..at], &script[at..]].into_iter()),
                    whole,
                    "cut at {at}"
                );
            }
        }
    }

    #[test]
    fn mangled_requests_do_no_harm() {
        let mut random = SmallRng::seed_from_u64(7);
        for (target, seed) in [(resp as fn(&[u8]), RESP), (memcached, MEMCACHED), (ring, RING)] {
            for _ in 0..1500 {
                let mut data = seed.to_vec();
                for _ in 0..random.random_range(1..6) {
                    let [at, from] = [(); 2].map(|()| random.random_range(0..data.len()));
                    match random.random_range(0..4) {
                        0 => data[at] = random.random(),
                        1 => data[at] = data[from],
                        2 => _ = data.drain(at..data.len().min(at + from % 16)),
                        _ => {
                            _ = data.splice(at..at, data[from..data.len().min(from + 40)].to_vec())
                        }
                    }
                }
                data[0] = random.random();
                target(&data);
            }
        }
    }
}
