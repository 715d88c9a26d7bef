//! One client's socket: receive, run, send, and what to wait for next.

use super::conversation::{self, Conversation, Setting};
use super::hall::{Count, Profile};
use super::{Door, Next};
use crate::serve::Address;
use crate::serve::mailbox::Alarm;
use crate::store::{Charge, Engine, Halt};
use nibble_layout::commit::Commit;
use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags, SockaddrStorage, setsockopt, sockopt};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Waker;
use std::time::{Duration, Instant};

/// What a connection takes of the budget while it is idle.
pub(in crate::serve) const CONNECTION_BYTES: usize = conversation::BASE + (2 << 10);
/// After this many seconds of silence, the kernel asks whether a TCP client is still there.
const KEEPALIVE: u32 = 300;
/// A turn sends about this many bytes at most.
const MAX_SENT: usize = 1 << 20;

/// A client that was let in. It counts as a connection until this is dropped.
pub(in crate::serve) struct Arrival {
    engine: Arc<Engine>,
    door: Door,
    socket: OwnedFd,
    is_reader: bool,
    _charge: Charge,
}

impl Arrival {
    pub fn new(
        engine: &Arc<Engine>,
        door: Door,
        socket: OwnedFd,
        charge: Charge,
        is_reader: bool,
    ) -> Self {
        engine.clients.fetch_add(1, Relaxed);
        Self { engine: engine.clone(), door, socket, is_reader, _charge: charge }
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        self.engine.clients.fetch_sub(1, Relaxed);
    }
}

/// What a connection needs after a turn, beside an event on its socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Turn {
    /// Nothing.
    Waiting,
    /// Another turn.
    Unfinished,
    /// The same, once another thread has moved on.
    Blocked,
    /// Its alarm.
    Parked,
    /// To be dropped, perhaps with a reason to log.
    Closed(Option<&'static str>),
}

pub(super) struct Connection {
    conversation: Conversation,
    pub profile: Arc<Profile>,
    pub alarm: Arc<Alarm>,
    /// Whether the socket may have more. The kernel says so only once.
    is_readable: bool,
    /// Whether the client has shut its side, and whether all before that has been received.
    has_hung_up: bool,
    is_drained: bool,
    /// Whether replies go nowhere. What the client sent before it left still runs.
    is_gone: bool,
    /// Whether the socket took no more.
    pub is_clogged: bool,
    closing: Option<Turn>,
    /// The commit that must be durable before anything is sent, or run.
    awaited: Option<Commit>,
    came: Instant,
    last_progress: Instant,
    arrival: Arrival,
}

/// As Redis shows an end of a socket.
fn describe(found: nix::Result<SockaddrStorage>) -> Option<String> {
    match Address::of(&found.ok()?)? {
        Address::Tcp(address) => Some(address.to_string()),
        Address::Unix(path) if path.as_os_str().is_empty() => None,
        Address::Unix(path) => Some(format!("{}:0", path.display())),
    }
}

impl Connection {
    pub fn new(arrival: Arrival, setting: Setting<'_>, bell: Waker) -> Self {
        let socket = &arrival.socket;
        // These fail on a Unix socket, which needs none of them.
        let _ = setsockopt(socket, sockopt::TcpNoDelay, &true)
            .and_then(|()| setsockopt(socket, sockopt::KeepAlive, &true))
            .and_then(|()| setsockopt(socket, sockopt::TcpKeepIdle, &KEEPALIVE));
        let ours = describe(socket::getsockname(socket.as_raw_fd())).unwrap_or_default();
        let theirs =
            describe(socket::getpeername(socket.as_raw_fd())).unwrap_or_else(|| ours.clone());
        let (profile, alarm) =
            (setting.hall.enter(arrival.door, [theirs, ours]), Alarm::new(bell, false));
        let mut conversation = Conversation::new(setting, profile.clone(), arrival.is_reader);
        conversation.caller.progress.set_waker(alarm.clone().into());
        setting.counts.add(Count::Connections, 1);
        let (now, [is_readable, has_hung_up, is_drained, is_gone, is_clogged]) =
            (Instant::now(), [false; 5]);
        Self {
            conversation,
            profile,
            alarm,
            is_readable,
            has_hung_up,
            is_drained,
            is_gone,
            is_clogged,
            closing: None,
            awaited: None,
            came: now,
            last_progress: now,
            arrival,
        }
    }

    pub fn socket(&self) -> &OwnedFd {
        &self.arrival.socket
    }

    /// Takes note of an event on the socket.
    #[inline]
    pub fn notice(&mut self, is_readable: bool, has_hung_up: bool) {
        self.has_hung_up |= has_hung_up;
        self.is_readable |= (is_readable | has_hung_up) & !self.is_drained;
    }

    /// Does a bounded amount of work.
    #[inline]
    pub fn turn(&mut self, setting: Setting<'_>, now: Instant) -> Turn {
        if self.alarm.rung.load(SeqCst) {
            self.alarm.rung.store(false, SeqCst);
        }
        if let Some(turn) = self.await_commit(setting, now) {
            return turn;
        }
        if let Some(closed) = self.closing {
            self.send(setting, now);
            return self.close(closed);
        }
        self.receive(setting, now);
        let mut next = self.conversation.run(setting);
        self.awaited = setting.engine.take_last_commit().filter(|_| setting.engine.is_sync());
        if let Some(turn) = self.await_commit(setting, now) {
            if let Next::Close(reason) = next {
                self.closing = Some(Turn::Closed(reason));
            }
            self.conversation.caller.stand_aside();
            return turn;
        }
        let has_sent_all = self.send(setting, now);

        let is_full = self.is_readable && self.conversation.input.room().is_empty();
        if let Next::Input(wanted) = next
            && is_full
            // Earlier replies come first, in case this request has to fail.
            && has_sent_all
        {
            next = self.conversation.admit_more(setting.engine, wanted);
        } else if self.is_clogged
            && is_full
            && !self.conversation.is_untrusted()
            && !matches!(next, Next::Retry(Halt::Parked) | Next::Close(_))
        {
            // Many clients send a whole pipeline before they read anything.
            match self.conversation.grow_input(setting.engine, None) {
                Ok(()) => return Turn::Unfinished,
                Err(Halt::Parked) => return Turn::Parked,
                Err(_) => {}
            }
        }

        let can_receive = self.is_readable && !self.conversation.input.room().is_empty();
        let turn = match next {
            Next::Retry(Halt::Parked) if can_receive || !has_sent_all && !self.is_clogged => {
                return Turn::Unfinished;
            }
            Next::Retry(Halt::Parked) => return Turn::Parked,
            // What was in its way may have been its own replies.
            Next::Retry(_) if !self.is_clogged && self.last_progress == now => {
                return Turn::Unfinished;
            }
            Next::Retry(_) if !self.is_clogged => return Turn::Blocked,
            Next::Close(reason) => self.close(Turn::Closed(reason)),
            Next::Input(_) if self.is_drained => self.close(Turn::Closed(None)),
            _ if can_receive => Turn::Unfinished,
            _ if self.is_clogged => Turn::Waiting,
            Next::Input(_) if has_sent_all => Turn::Waiting,
            _ => Turn::Unfinished,
        };
        // A request that will not be retried until the client acts must hold no one back.
        self.conversation.caller.stand_aside();
        self.conversation.shrink(true);
        turn
    }

    /// What to do while the replies wait for a commit. If that fails, they can never be sent.
    #[inline]
    fn await_commit(&mut self, setting: Setting<'_>, now: Instant) -> Option<Turn> {
        match setting.engine.await_commit(self.awaited?, &self.conversation.caller.progress) {
            Ok(()) => {
                // At once, since the next commands may have to wait again.
                self.awaited = None;
                self.send(setting, now);
            }
            Err(Halt::Failed(_)) => {
                return Some(Turn::Closed(Some("its write could not be committed")));
            }
            Err(_) => {}
        }
        self.awaited.map(|_| Turn::Parked)
    }

    /// Returns `closed` once all replies are sent.
    fn close(&mut self, closed: Turn) -> Turn {
        self.closing = Some(closed);
        if !self.conversation.output.is_empty() {
            return if self.is_clogged { Turn::Waiting } else { Turn::Unfinished };
        }
        // Closing on unread bytes would reset the connection, and could lose the last reply.
        let mut ignored = [0; 16 << 10];
        let mut discard =
            |_| socket::recv(self.socket().as_raw_fd(), &mut ignored, MsgFlags::MSG_DONTWAIT);
        (0..16).find(|&nth| !matches!(discard(nth), Ok(1..)));
        closed
    }

    #[inline]
    fn receive(&mut self, setting: Setting<'_>, now: Instant) {
        let room = self.conversation.input.room();
        if !self.is_readable || room.is_empty() {
            return;
        }
        match socket::recv(self.arrival.socket.as_raw_fd(), room, MsgFlags::MSG_DONTWAIT) {
            Ok(len @ 1..) => {
                self.is_readable = len == room.len() || self.has_hung_up;
                self.conversation.input.commit(len);
                setting.counts.add(Count::BytesRead, len);
                self.last_progress = now;
            }
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => self.is_readable = false,
            Ok(0) | Err(_) => (self.is_readable, self.is_drained) = (false, true),
        }
    }

    /// Returns whether nothing is left.
    #[inline]
    fn send(&mut self, setting: Setting<'_>, now: Instant) -> bool {
        let (output, mut total) = (&mut self.conversation.output, 0);
        self.is_clogged = false;
        while !output.is_empty() && total < MAX_SENT && !self.is_clogged {
            let (unsent, flags) =
                (output.unsent(), MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL);
            let sent = if self.is_gone {
                Ok(unsent.len())
            } else {
                socket::send(self.arrival.socket.as_raw_fd(), unsent, flags)
            };
            match sent {
                Ok(len) => {
                    output.advance(len);
                    (total, self.last_progress) = (total + len, now);
                }
                Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => self.is_clogged = true,
                Err(_) => {
                    (self.is_gone, self.has_hung_up, self.is_readable) =
                        (true, true, !self.is_drained)
                }
            }
        }
        setting.counts.add(Count::BytesWritten, total);
        output.is_empty()
    }

    /// Whether `tidy` has anything to look at.
    #[inline]
    pub fn needs_tidying(&self) -> bool {
        self.conversation.caller.account.exceeds_base() || self.keeps_the_daemon_waiting()
    }

    fn keeps_the_daemon_waiting(&self) -> bool {
        let is_deadlocked = self.is_clogged && self.is_readable;
        self.conversation.is_urgent() || self.closing.is_some() || is_deadlocked
    }

    /// Why to drop a client that has gone without the password for `patience`, however busy it is.
    pub fn overdue(&self, now: Instant, patience: Duration) -> Option<&'static str> {
        (self.conversation.is_untrusted() && now.saturating_duration_since(self.came) >= patience)
            .then_some("it gave no password in time")
    }

    /// Gives back the memory of a client that waits for nothing but its socket, and has been idle
    /// for `period`. Returns why to drop one that has kept the daemon waiting for `patience`.
    pub fn tidy(
        &mut self,
        now: Instant,
        period: Duration,
        patience: Duration,
    ) -> Option<&'static str> {
        let idle = now.saturating_duration_since(self.last_progress);
        if idle >= period {
            self.conversation.shrink(false);
        }
        (idle >= patience && self.keeps_the_daemon_waiting()).then_some(match self.is_clogged {
            true => "it does not read its replies",
            false => "its request made no progress",
        })
    }

    /// Restarts the time that the client has for giving the password, while it needs none.
    #[inline]
    pub fn note_activity(&mut self, now: Instant, uptime: u64) {
        self.profile.active.store(uptime, Relaxed);
        if !self.conversation.is_untrusted() {
            self.came = now;
        }
    }
}
