//! Holds the commands of a server, as its COMMAND lists them, and finds their keys by its key
//! specifications. So the commands of modules and of later versions need no code here.

use super::value::Value;
use std::collections::HashMap;

const MAX_NAME: usize = 64;

/// Where the keys of one specification begin.
enum Begin {
    At(usize),
    /// After this word, which is looked for from this position on.
    After(String, usize),
}

/// Which arguments from there on are keys.
enum Span {
    /// Up to `last` further ones. A negative `last` counts from the end, or from that of the first of `parts`.
    Range { last: isize, step: usize, parts: usize },
    /// As many as the argument at `count` says, from `first` on.
    Counted { count: usize, first: usize, step: usize },
}

pub(crate) struct ServerCommand {
    /// In lower case. A subcommand is named `command|subcommand`.
    pub name: String,
    /// The number of arguments, counting the name. A negative number `-n` means at least `n`.
    arity: isize,
    pub is_read_only: bool,
    pub may_block: bool,
    /// Whether it administers the server, or is one of pub/sub.
    pub is_special: bool,
    /// Whether it may have keys that `keys_of` does not find.
    pub has_hidden_keys: bool,
    keys: Vec<(Begin, Span)>,
    subcommands: CommandTable,
}

pub(crate) struct CommandTable(HashMap<Box<[u8]>, ServerCommand, rapidhash::fast::GlobalState>);

fn read_specification(specification: &Value) -> Option<(Begin, Span)> {
    let part = |name| {
        Some((
            specification.field(name)?.field("type")?.text(),
            specification.field(name)?.field("spec")?,
        ))
    };
    let number = |part: &Value, name| part.field(name)?.text().parse::<usize>().ok();
    let begin = match part("begin_search")? {
        ("index", it) => Begin::At(number(it, "index")?),
        ("keyword", it) => {
            Begin::After(it.field("keyword")?.text().into(), number(it, "startfrom")?)
        }
        _ => return None,
    };
    let (kind, it) = part("find_keys")?;
    let step = number(it, "keystep")?.max(1);
    let span = match kind {
        "range" => Span::Range {
            last: it.field("lastkey")?.text().parse().ok()?,
            step,
            parts: number(it, "limit")?.max(1),
        },
        "keynum" => {
            Span::Counted { count: number(it, "keynumidx")?, first: number(it, "firstkey")?, step }
        }
        _ => return None,
    };
    (!specification.field("flags")?.has("incomplete")).then_some((begin, span))
}

impl CommandTable {
    /// Returns `None` for a server before version 7, which has no key specifications.
    pub(super) fn new(listed: &Value) -> Option<Self> {
        let read = |entry: &Value| {
            let [name, arity, flags, _, _, _, _, _, specifications, subcommands, ..] =
                entry.items()
            else {
                return None;
            };
            let keys = Vec::from_iter(specifications.items().iter().filter_map(read_specification));
            let command = ServerCommand {
                name: name.text().to_ascii_lowercase(),
                arity: arity.text().parse().ok()?,
                is_read_only: flags.has("readonly"),
                may_block: flags.has("blocking"),
                is_special: flags.has("admin") || flags.has("pubsub"),
                has_hidden_keys: keys.len() < specifications.items().len(),
                keys,
                subcommands: Self::new(subcommands)?,
            };
            Some((command.name.rsplit('|').next()?.as_bytes().into(), command))
        };
        listed.items().iter().map(read).collect::<Option<_>>().map(Self)
    }

    fn get(&self, word: &[u8]) -> Option<&ServerCommand> {
        let mut buffer = [0; MAX_NAME];
        let name = buffer.get_mut(..word.len())?;
        name.copy_from_slice(word);
        name.make_ascii_lowercase();
        self.0.get(&*name)
    }

    /// The command or subcommand that `arguments` name. An unknown subcommand gives its command.
    pub fn find(&self, arguments: &[&[u8]]) -> Option<&ServerCommand> {
        let command = self.get(arguments[0])?;
        let word = arguments.get(1).filter(|_| !command.subcommands.0.is_empty());
        word.and_then(|word| command.subcommands.get(word)).or(Some(command))
    }
}

impl ServerCommand {
    pub fn takes(&self, count: usize) -> bool {
        count as isize == self.arity || self.arity < 0 && count as isize >= -self.arity
    }

    /// Whether any call of it has keys.
    pub fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    /// The keys among `arguments`. Where those are malformed it may give too few, and the server refuses them.
    pub fn keys_of<'a>(&self, arguments: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
        let locate = |(begin, span): &(Begin, Span)| {
            let start = match begin {
                Begin::At(index) => *index,
                Begin::After(word, from) => {
                    from + 1
                        + arguments
                            .get(*from..)?
                            .iter()
                            .position(|it| it.eq_ignore_ascii_case(word.as_bytes()))?
                }
            };
            let rest = arguments.get(start..)?;
            let (first, len, step) = match *span {
                Span::Range { last: last @ 0.., step, .. } => (0, last as usize + 1, step),
                Span::Range { last, step, parts } => {
                    (0, (rest.len() / parts).checked_add_signed(last + 1)?, step)
                }
                Span::Counted { count, first, step } => (
                    first,
                    str::from_utf8(rest.get(count)?)
                        .ok()?
                        .parse::<usize>()
                        .ok()?
                        .checked_mul(step)?,
                    step,
                ),
            };
            Some(rest.get(first..)?.iter().take(len).step_by(step).copied())
        };
        self.keys.iter().filter_map(locate).flatten()
    }
}
