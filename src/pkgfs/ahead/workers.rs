//! A few threads for work that may as well be left undone.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const MAX_QUEUED: usize = 512;
const LINGER: Duration = Duration::from_secs(2);

static THREADS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, |cores| cores.get().min(4)));

#[derive(Default)]
pub struct Workers {
    state: Mutex<State>,
    offered: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
}

impl Workers {
    /// When the workers are far behind, the oldest job is dropped: its reader has passed it.
    pub fn offer(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        if state.queue.len() == MAX_QUEUED {
            state.queue.pop_front();
        }
        state.queue.push_back(Box::new(job));
        if !self.offered.notify_one() && state.threads < *THREADS {
            let workers = self.clone();
            let spawned = thread::Builder::new()
                .name("ahead".to_owned())
                .spawn(move || workers.work());
            state.threads += usize::from(spawned.is_ok());
        }
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            self.offered
                .wait_while_for(&mut state, |state| state.queue.is_empty(), LINGER);
            let Some(job) = state.queue.pop_front() else {
                break;
            };
            MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
        }
        state.threads -= 1;
    }
}
