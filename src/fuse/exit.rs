//! The way out for a session's threads, which `fuser` cannot stop.

use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

pub struct Exit {
    state: Mutex<State>,
    left: Condvar,
}

struct State {
    open: bool,
    threads: usize,
}

impl Exit {
    pub fn new(threads: usize) -> Self {
        let open = false;
        Self {
            state: Mutex::new(State { open, threads }),
            left: Condvar::new(),
        }
    }

    /// Returns how many threads have to leave.
    pub fn open(&self) -> usize {
        let mut state = self.state.lock();
        state.open = true;
        state.threads
    }

    /// For a session's thread between two requests. Does not return once the exit is open.
    pub fn pass(&self) {
        let mut state = self.state.lock();
        if state.open {
            state.threads -= 1;
            self.left.notify_all();
            drop(state);
            loop {
                thread::park();
            }
        }
    }

    pub fn await_empty(&self, deadline: Instant) -> bool {
        let mut state = self.state.lock();
        self.left
            .wait_while_until(&mut state, |state| state.threads > 0, deadline);
        state.threads == 0
    }
}
