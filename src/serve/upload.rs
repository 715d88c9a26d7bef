//! A request that is longer than a chunk, on its way in. Nothing of it shows until all has come.

use crate::store::{Charge, Draft, Engine, Halt, Progress, Term};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::limits;
use nibble_layout::ring::Chunk;
use nibble_layout::wire::request::{Front, Request};
use nibble_numa::SocketId;

/// Where one part of the body is gathered.
enum Gathered {
    Buffer(Vec<u8>),
    Extent(Draft),
}

pub(super) struct Upload {
    front: Front,
    /// Key, expected value and value, as far as room was found for them.
    parts: Vec<Gathered>,
    charge: Option<Charge>,
    /// How many bytes of the body have come.
    received: usize,
    /// Why the request will fail. The rest of its body is then thrown away.
    pub failure: Option<Error>,
}

impl Upload {
    pub fn new(front: Front, progress: &Progress) -> Self {
        let [key, expected, value] = front.lengths;
        let request = front.with_body([&[]; 3]);
        let skipped =
            (progress.failed && request.chained).then(|| Error::new(ErrorKind::Other, "skipped"));
        // A reader gets no room for a value, whatever its request is called.
        let denied = progress
            .denial
            .filter(|_| request.code.writes() || expected + value > 0)
            .map(|denial| denial());
        let failure = skipped.or(denied).or(limits::check(key, expected.max(value)).err());
        Self { front, parts: Vec::new(), charge: None, received: 0, failure }
    }

    /// Finds room for the body, unless that has been done.
    pub fn prepare(
        &mut self,
        engine: &Engine,
        socket: SocketId,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        match self.find_room(engine, socket, progress) {
            Err(Halt::Failed(error)) => self.fail(error),
            other => other?,
        }
        Ok(())
    }

    fn find_room(
        &mut self,
        engine: &Engine,
        socket: SocketId,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        let lengths = self.front.lengths;
        // A key is always buffered, so that a delete needs nothing that a full store lacks.
        let is_buffered = |nth: usize| nth == 0 || lengths[nth] <= engine.logs.plan.inline_max;
        while self.failure.is_none() && self.parts.len() < lengths.len() {
            if self.charge.is_none() {
                let buffered = (0..lengths.len())
                    .filter(|&nth| is_buffered(nth))
                    .map(|nth| lengths[nth])
                    .sum();
                // Found out now, so that nothing is evicted for the first of two values.
                engine.logs.budget.check_possible(lengths.iter().sum())?;
                self.charge = Some(Charge::new(&engine.logs, buffered, Term::Request, progress)?);
                progress.holds.buffers += 1;
            }
            let nth = self.parts.len();
            self.parts.push(match is_buffered(nth) {
                true => Gathered::Buffer(Vec::with_capacity(lengths[nth])),
                false => Gathered::Extent(engine.draft(socket, lengths[nth], progress)?),
            });
            progress.holds.drafts += usize::from(!is_buffered(nth));
        }
        Ok(())
    }

    /// Moves its extents out of the way of what it still needs.
    pub fn slide(&mut self) -> bool {
        self.parts
            .iter_mut()
            .any(|part| if let Gathered::Extent(draft) = part { draft.slide() } else { false })
    }

    fn fail(&mut self, error: Error) {
        (self.parts, self.charge, self.failure) = (Vec::new(), None, Some(error));
    }

    /// How many bytes of the body are still to come.
    pub fn missing(&self) -> usize {
        self.front.lengths.iter().sum::<usize>() - self.received
    }

    /// Takes the next bytes of the body. `buffer` is scratch space.
    pub fn feed(&mut self, chunk: Chunk<'_>, buffer: &mut Vec<u8>) -> Result<()> {
        if !(1..=self.missing()).contains(&chunk.size()) {
            return Err(Error::protocol(
                "a streamed request does not have the length that it declared",
            ));
        }
        let is_in_value = self.missing() <= self.front.lengths[2];
        if let Some(Gathered::Extent(draft)) = self.parts.get_mut(2).filter(|_| is_in_value) {
            self.received += chunk.size();
            draft.fill_from(chunk, buffer).unwrap_or_else(|error| self.fail(error));
            return Ok(());
        }
        let (mut chunk, mut end) = (chunk.copy_into(buffer), 0);
        for (nth, len) in self.front.lengths.into_iter().enumerate() {
            end += len;
            let piece = chunk
                .split_off(..end.saturating_sub(self.received).min(chunk.len()))
                .unwrap_or_default();
            self.received += piece.len();
            match self.parts.get_mut(nth) {
                Some(Gathered::Buffer(buffer)) => buffer.extend_from_slice(piece),
                Some(Gathered::Extent(draft)) => {
                    draft.fill(piece).unwrap_or_else(|error| self.fail(error))
                }
                None => {}
            }
        }
        Ok(())
    }

    /// The request, once it is complete, and the draft that holds its value, if one does.
    pub fn request(&self) -> (Request<'_>, Option<&Draft>) {
        let body = std::array::from_fn(|nth| match self.parts.get(nth) {
            Some(Gathered::Buffer(buffer)) => &buffer[..],
            Some(Gathered::Extent(draft)) => draft.bytes(),
            None => &[],
        });
        let draft =
            if let Some(Gathered::Extent(draft)) = self.parts.get(2) { Some(draft) } else { None };
        (self.front.with_body(body), draft)
    }
}
