//! Threads for the requests that wait. There are as many as are needed, and none when idle.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

const MAX_THREADS: usize = 1024;
const MAX_QUEUED: usize = 1 << 16;
const STACK: usize = 1 << 20;
const LINGER: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Pool {
    state: Mutex<State>,
    work_arrived: Condvar,
    drained: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    threads: usize,
    running: usize,
}

impl State {
    fn unfinished(&self) -> usize {
        self.queue.len() + self.running
    }
}

impl Pool {
    /// A job that cannot be taken on is dropped. Jobs must not panic.
    pub fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        if state.queue.len() >= MAX_QUEUED {
            return log::error!("more than {MAX_QUEUED} requests are waiting; refusing one");
        }
        if state.unfinished() >= state.threads && state.threads < MAX_THREADS {
            let pool = Arc::clone(self);
            let builder = thread::Builder::new().name("waiting".into());
            match builder.stack_size(STACK).spawn(move || pool.work()) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(error) => return log::error!("cannot start a thread for a request: {error}"),
            }
        }
        state.queue.push_back(Box::new(job));
        self.work_arrived.notify_one();
    }

    /// Waits until no job is left. False if the deadline came first.
    pub fn drain(&self, deadline: Instant) -> bool {
        let mut state = self.state.lock();
        self.drained
            .wait_while_until(&mut state, |state| state.unfinished() > 0, deadline);
        state.unfinished() == 0
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            self.work_arrived
                .wait_while_for(&mut state, |state| state.queue.is_empty(), LINGER);
            let Some(job) = state.queue.pop_front() else {
                state.threads -= 1;
                return;
            };
            state.running += 1;
            MutexGuard::unlocked(&mut state, job);
            state.running -= 1;
            if state.unfinished() == 0 {
                self.drained.notify_all();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, mpsc};

    use super::*;

    #[test]
    fn hundreds_of_stalled_jobs_hold_up_no_other() {
        let pool = Arc::new(Pool::default());
        let stall = Arc::new(Barrier::new(301));
        for _ in 0..300 {
            let stall = Arc::clone(&stall);
            pool.run(move || _ = stall.wait());
        }
        let (done, finished) = mpsc::channel();
        pool.run(move || done.send(()).unwrap());

        finished.recv_timeout(Duration::from_secs(30)).unwrap();
        assert!(!pool.drain(Instant::now()));
        stall.wait();
        assert!(pool.drain(Instant::now() + Duration::from_secs(30)));
    }
}
