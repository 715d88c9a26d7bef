//! Reads a reply in RESP2. Only the replies to the node's own commands are parsed.

use std::io::{self, BufRead, Read};

const MAX_DEPTH: usize = 16;
/// The longest line or string.
const MAX_LEN: u64 = 16 << 20;

#[derive(Debug)]
pub(super) enum Value {
    /// A string, a status or a number. A null is empty.
    Text(String),
    Error(String),
    List(Vec<Value>),
}

impl Value {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        Self::read_within(input, MAX_DEPTH)
    }

    fn read_within(input: &mut impl BufRead, depth: usize) -> io::Result<Self> {
        let (malformed, mut line) = (|| io::Error::other("its reply is malformed"), Vec::new());
        input.take(MAX_LEN).read_until(b'\n', &mut line)?;
        let (&kind, rest) = line.split_first().ok_or(io::ErrorKind::UnexpectedEof)?;
        let text = String::from_utf8_lossy(rest.trim_ascii_end()).into_owned();
        Ok(match (kind, text.parse::<u64>()) {
            (b'+' | b':', _) => Self::Text(text),
            (b'-', _) => Self::Error(text),
            (b'$' | b'*', Err(_)) => Self::Text(String::new()),
            (b'$', Ok(len @ ..MAX_LEN)) => {
                let mut bytes = vec![0; len as usize + 2];
                input.read_exact(&mut bytes)?;
                Self::Text(String::from_utf8_lossy(&bytes[..len as usize]).into())
            }
            (b'*', Ok(len)) if depth > 0 => Self::List(
                (0..len).map(|_| Self::read_within(input, depth - 1)).collect::<Result<_, _>>()?,
            ),
            _ => return Err(malformed()),
        })
    }

    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub fn has(&self, word: &str) -> bool {
        self.items().iter().any(|item| item.text() == word)
    }

    /// The value after `name`, in a list of names and values.
    pub fn field(&self, name: &str) -> Option<&Self> {
        self.items().chunks_exact(2).find(|pair| pair[0].text() == name).map(|pair| &pair[1])
    }

    /// A field of the reply to INFO.
    pub fn info(&self, name: &str) -> Option<&str> {
        self.text().lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }
}
