//! `nibble dump` and `nibble load`.

use crate::cli::run;
use crate::support::daemon::{Daemon, stat};
use crate::support::pools::{Contents, contents};
use crate::support::values::{key, seed_of, value};
use nibble_client::{MAX_KEY_LEN, Ttl};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const FIXTURE: &str = include_str!("../fixtures/dump-1.jsonl");

/// Loads `dump` from a file, into a store that is emptied first.
fn load(daemon: &Daemon, dump: &[u8]) -> (i32, String) {
    let path = daemon.folder.path().join("dump");
    daemon.client().clear().unwrap();
    std::fs::write(&path, dump).unwrap();
    let (status, output, complaint) = run(daemon, &["load", path.to_str().unwrap()], b"");
    (status, String::from_utf8(output).unwrap() + &complaint)
}

#[test]
fn any_bytes_and_expiries_pass_through_a_file_or_a_pipe() {
    // With an unknown layout, all of it comes over the ring.
    for tuning in ["layout=1", "layout=9"] {
        let [from, to] =
            [(); 2].map(|()| Daemon::start(&["--memory", "64MiB", "--tuning", tuning]));
        let client = from.client();
        let odd = [
            vec![],
            b"\"\\\r\n\t".to_vec(),
            "\u{feff}\u{9b}\u{2028}😀".into(),
            vec![0xed, 0xa0, 0x80],
            value(1, MAX_KEY_LEN),
            Vec::from_iter(0..=255),
        ];
        client.put_many(odd.iter().map(|bytes| (bytes, bytes))).unwrap();
        client
            .put_many(
                (0..3000).map(|nth| (key(nth), value(nth, if nth == 0 { 5 << 20 } else { 100 }))),
            )
            .unwrap();
        client.put_with_ttl("expiring", "soon", Duration::from_secs(3600)).unwrap();
        let (status, dump, _) = run(&from, &["dump"], b"");
        assert!(
            status == 0
                && str::from_utf8(&dump).unwrap().chars().all(|c| c == '\n' || !c.is_control())
        );
        assert_eq!(run(&to, &["load"], &dump).1, b"loaded 3007 keys\n");
        assert!(contents(&to.client()) == contents(&client));

        let file = from.folder.path().join("dump");
        assert_eq!(run(&from, &["dump", "--prefix", "exp", file.to_str().unwrap()], b"").0, 0);
        assert_eq!(load(&to, &std::fs::read(file).unwrap()).1, "loaded 1 keys\n");
        assert!(
            matches!(to.client().ttl("expiring"), Ok(Ttl::Left(left)) if (3500..=3600).contains(&left.as_secs()))
        );
    }
}

#[test]
fn a_dump_of_format_1_loads_however_it_was_saved() {
    let daemon = Daemon::start(&["--memory", "32MiB"]);
    let expected = [
        (&b"greeting"[..], "héllo\n\"world\"".as_bytes()),
        (b"", b""),
        (b"\xff\0", b"\0\x01\x02\xff"),
    ];
    let windows = format!("\u{feff}{}\r\n", FIXTURE.replace('\n', "\r\n"));
    let by_hand = FIXTURE.lines().skip(1).take(4).collect::<Vec<_>>().join("\n\n");
    for dump in [
        FIXTURE.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        Vec::from(windows),
        by_hand.into(),
    ] {
        assert_eq!(
            load(&daemon, &dump),
            (0, "loaded 3 keys, and left out 1 that had expired\n".into())
        );
        assert_eq!(
            contents(&daemon.client()),
            Contents::from(expected.map(|(key, value)| (key.into(), value.into())))
        );
    }
    assert_eq!(load(&daemon, FIXTURE.repeat(2).as_bytes()).0, 0);
}

#[test]
fn a_dump_that_is_cut_anywhere_or_has_a_bad_line_is_named_and_loads_nothing() {
    let daemon = Daemon::start(&["--memory", "32MiB"]);
    for len in 0..FIXTURE.len() - 1 {
        let (status, said) = load(&daemon, &FIXTURE.as_bytes()[..len]);
        assert!(
            status == 2
                && (said.contains("cut short") || len == 0)
                && stat(&daemon.client(), "keys") == 0,
            "{len}: {said}"
        );
    }
    let long = format!("{{\"key\":\"{}\",\"value\":\"\"}}", "k".repeat(70_000));
    for (line, complaint) in [
        (r#"{"key":"k"}"#, "line 3: it must have either \"value\""),
        (r#"{"key":"k","value":1}"#, "line 3: invalid type"),
        (r#"{"key":"k","value":"v","\u001b[2Jttl":1}"#, "line 3: unknown field `\\u{1b}[2Jttl`"),
        (r#"{"key":"k","value_base64":"*"}"#, "line 3: value_base64 is not base64"),
        (r#"{"nibble_dump":2,"more":1}"#, "line 3: the dump has format 2"),
        (r#"{"nibble_dump":1}"#, "line 3: another dump starts"),
        ("key,value", "line 3: expected value"),
        (&long, "line 3: the key has 70000 bytes"),
        ("", "line 6: the dump should have 4 keys, and has 3"),
    ] {
        let (status, said) =
            load(&daemon, FIXTURE.replace(r#"{"key":"","value":""}"#, line).as_bytes());
        assert!(
            status == 2 && said.contains(complaint) && said.contains("No key was loaded"),
            "{said}"
        );
    }
    let (status, _, said) = run(&daemon, &["load"], &FIXTURE.as_bytes()[..95]);
    assert!(
        status == 2 && said.contains("line 4") && said.contains("The 2 keys before it were loaded"),
        "{said}"
    );

    let large: String = (0..400)
        .map(|nth| format!("{{\"key\":\"{nth}\",\"value\":\"{}\"}}\n", "v".repeat(100_000)))
        .collect();
    let (said, keys) = (load(&daemon, large.as_bytes()).1, stat(&daemon.client(), "keys"));
    assert!(
        said.contains(&format!("line {}: the store is full", keys + 1))
            && said.contains(&format!("The {keys} keys")),
        "{said}"
    );
}

#[test]
fn a_dump_of_a_changing_store_has_each_lasting_key_once_with_a_value_and_its_own_expiry() {
    let (daemon, done) = (Daemon::start(&["--memory", "128MiB"]), AtomicBool::new(false));
    let client = daemon.client();
    client.put_many((0..5000).map(|nth| (key(nth), value(0, 50)))).unwrap();
    let dump = std::thread::scope(|scope| {
        scope.spawn(|| {
            for nth in (1..1_000_000).take_while(|_| !done.load(Relaxed)) {
                client.put(key(1 << 32 | nth), "new").unwrap();
                match nth % 2 {
                    0 => client.put(key(nth % 49), value(nth, 50)).unwrap(),
                    _ => client
                        .put_with_ttl(key(nth % 49), value(nth, 50), Duration::from_secs(3600))
                        .unwrap(),
                }
            }
        });
        (run(&daemon, &["dump"], b"").1, done.store(true, Relaxed)).0
    });
    let lines = dump.iter().filter(|&&byte| byte == b'\n').count() as u64;
    assert!(load(&daemon, &dump).0 == 0 && stat(&client, "keys") == lines - 2);
    for nth in 0..5000 {
        assert_eq!(
            seed_of(&client.get(key(nth)).unwrap().unwrap()).is_multiple_of(2),
            client.ttl(key(nth)) == Ok(Ttl::Forever)
        );
    }
}
