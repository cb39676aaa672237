//! A thread pool that starts a thread for each job that finds none idle, and has none when idle.
//!
//! Work that only computes uses `rayon`. Its pools have a fixed number of threads and an unbounded
//! queue, which does not suit a server: jobs that wait for the network would hold up all others.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

const STACK_SIZE: usize = 2 << 20;

/// A thread that has had no job for this long ends.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    #[error("{0} jobs are running or waiting already")]
    QueueFull(usize),
    #[error("cannot start a thread: {0}")]
    NoThread(#[from] std::io::Error),
}

pub struct Pool {
    thread_name: &'static str,
    max_threads: usize,
    max_queued: usize,
    state: Mutex<State>,
    job_queued: Condvar,
    all_finished: Condvar,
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
    /// `max_queued` jobs can wait while all `max_threads` are busy.
    pub fn new(thread_name: &'static str, max_threads: usize, max_queued: usize) -> Arc<Self> {
        Arc::new(Self {
            thread_name,
            max_threads,
            max_queued,
            state: Mutex::default(),
            job_queued: Condvar::new(),
            all_finished: Condvar::new(),
        })
    }

    /// Queues the job. On an error it is dropped without having run.
    pub fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) -> Result<(), PoolError> {
        let mut state = self.state.lock();
        if state.unfinished() >= self.max_threads + self.max_queued {
            return Err(PoolError::QueueFull(state.unfinished()));
        }
        if state.unfinished() >= state.threads && state.threads < self.max_threads {
            let pool = Arc::clone(self);
            let builder = thread::Builder::new().name(self.thread_name.into());
            match builder.stack_size(STACK_SIZE).spawn(move || pool.work()) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(error) => return Err(error.into()),
            }
        }
        state.queue.push_back(Box::new(job));
        self.job_queued.notify_one();
        Ok(())
    }

    /// Waits until no job is left. False if the deadline came first.
    pub fn drain(&self, deadline: Instant) -> bool {
        let mut state = self.state.lock();
        self.all_finished
            .wait_while_until(&mut state, |state| state.unfinished() > 0, deadline);
        state.unfinished() == 0
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            self.job_queued.wait_while_for(
                &mut state,
                |state| state.queue.is_empty(),
                IDLE_TIMEOUT,
            );
            let Some(job) = state.queue.pop_front() else {
                state.threads -= 1;
                return;
            };
            state.running += 1;
            // The panic has been logged, and must not leave the counts wrong.
            MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
            state.running -= 1;
            if state.unfinished() == 0 {
                self.all_finished.notify_all();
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
        let pool = Pool::new("test", 1024, 1024);
        let stall = Arc::new(Barrier::new(301));
        for _ in 0..300 {
            let stall = Arc::clone(&stall);
            pool.run(move || _ = stall.wait()).unwrap();
        }
        let (done, finished) = mpsc::channel();
        pool.run(move || done.send(()).unwrap()).unwrap();

        finished.recv_timeout(Duration::from_secs(30)).unwrap();
        assert!(!pool.drain(Instant::now()));
        stall.wait();
        assert!(pool.drain(Instant::now() + Duration::from_secs(30)));
    }
}
