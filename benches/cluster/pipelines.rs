//! Sends pipelines of Redis commands to the owners of their keys, as a client of Redis Cluster does.

use crate::common::peers::resp;
use crate::{Batch, SHARDS, shard_of};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

/// For each shard, the encoded commands of a batch and the number of lines in their replies.
type Parts = [(Vec<u8>, usize); SHARDS];
pub type Pipelines = Vec<Parts>;

/// Each byte of a value comes from `letter`, so that replies can be counted by their lines.
pub fn encode(batches: &[Batch<'_>], letter: fn() -> u8) -> Pipelines {
    let encode = |Batch { writes, reads }: &Batch<'_>| {
        let mut parts = Parts::default();
        for (key, value) in writes {
            let (bytes, lines) = &mut parts[shard_of(key)];
            resp(&[b"SET", key, &Vec::from_iter(value.iter().map(|_| letter()))], bytes);
            *lines += 1;
        }
        for key in reads {
            let (bytes, lines) = &mut parts[shard_of(key)];
            resp(&[b"GET", key], bytes);
            *lines += 2;
        }
        parts
    };
    batches.iter().map(encode).collect()
}

/// Keeps two batches in flight, so that no server waits for the client. Replies are not parsed.
pub fn run(addresses: &[String; SHARDS], pipelines: &[Parts]) {
    let mut links: [_; SHARDS] = std::array::from_fn(|nth| {
        let socket = TcpStream::connect(&addresses[nth]).unwrap();
        socket.set_nodelay(true).unwrap();
        (BufReader::with_capacity(1 << 18, socket), 0)
    });
    let end = Default::default();
    for parts in pipelines.iter().chain([&end]) {
        links
            .iter_mut()
            .zip(parts)
            .for_each(|((link, _), (bytes, _))| link.get_mut().write_all(bytes).unwrap());
        for ((link, due), (_, lines)) in links.iter_mut().zip(parts) {
            while *due > 0 {
                let bytes = link.fill_buf().unwrap();
                assert!(
                    !bytes.is_empty() && memchr::memchr(b'-', bytes).is_none(),
                    "a command has failed"
                );
                let (len, count) = (bytes.len(), memchr::memchr_iter(b'\n', bytes).count());
                link.consume(len);
                *due -= count as isize;
            }
            *due += *lines as isize;
        }
    }
}
