//! A client that can be closed, and that can wait with connecting until it is used.

use crate::errors;
use nibble_client::Client;
use pyo3::prelude::*;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The place for a client, which copies of one pickled handle share.
type Shared = Arc<Mutex<Option<Arc<Client>>>>;

enum State {
    Waiting(Shared),
    Open(Arc<Client>),
    Closed,
}

/// Its locks are taken under the GIL, and no Python code runs meanwhile. So no thread ever waits for
/// one, and no fork finds one taken.
pub(crate) struct Handle {
    pub path: PathBuf,
    pub timeout: Option<Duration>,
    state: Mutex<State>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Handle {
    /// A handle that shares the client of `sibling`, if that is still to connect.
    pub fn new(path: PathBuf, timeout: Option<Duration>, sibling: Option<&Self>) -> Self {
        let shared = sibling.and_then(|sibling| match &*lock(&sibling.state) {
            State::Waiting(shared) => Some(shared.clone()),
            _ => None,
        });
        Self { path, timeout, state: Mutex::new(State::Waiting(shared.unwrap_or_default())) }
    }

    /// Calls `read` if the client is connected. It must neither wait nor run Python code.
    #[inline(always)]
    pub fn peek<T>(&self, read: impl FnOnce(&Client) -> Option<T>) -> Option<T> {
        if let State::Open(client) = &*lock(&self.state) { read(client) } else { None }
    }

    #[inline]
    pub fn client(&self, py: Python<'_>) -> PyResult<Arc<Client>> {
        let waiting = match &*lock(&self.state) {
            State::Open(client) => return Ok(client.clone()),
            State::Waiting(shared) => Some(shared.clone()),
            State::Closed => None,
        };
        self.connect(py, waiting)
    }

    #[cold]
    fn connect(&self, py: Python<'_>, shared: Option<Shared>) -> PyResult<Arc<Client>> {
        let shared = shared.ok_or_else(|| errors::invalid(py, "the client is closed"))?;
        let known = lock(&shared).clone();
        let connect = || {
            Client::connect_timeout(&self.path, self.timeout.unwrap_or(Duration::MAX)).map(Arc::new)
        };
        let client = known.map_or_else(|| errors::waiting(py, connect), Ok)?;
        let client = lock(&shared).get_or_insert(client).clone();
        let mut state = lock(&self.state);
        if let State::Waiting(_) = *state {
            *state = State::Open(client.clone());
        }
        Ok(client)
    }

    /// Calls that are under way in other threads finish first.
    pub fn close(&self) {
        *lock(&self.state) = State::Closed;
    }
}
