//! Starting the threads that share the work.

use std::sync::mpsc;
use std::thread;

use rayon::{ThreadBuilder, ThreadPoolBuilder};

/// Starts as many of the pool's threads as the system allows, which may be none. Left to itself, rayon
/// would panic at the first that is refused.
pub(super) fn start_pool() {
    let stated = std::env::var("RAYON_NUM_THREADS")
        .ok()
        .and_then(|it| it.parse().ok());
    let wanted = stated.filter(|&count| count > 0);
    let wanted = wanted.unwrap_or_else(|| thread::available_parallelism().map_or(1, usize::from));
    let start = |_| {
        let (sender, receiver) = mpsc::channel::<ThreadBuilder>();
        let wait = move || receiver.recv().map(ThreadBuilder::run);
        thread::Builder::new().spawn(wait).ok().map(|_| sender)
    };
    let mut started: Vec<_> = (0..wanted.min(rayon::max_num_threads()))
        .map_while(start)
        .collect();
    let pool = ThreadPoolBuilder::new().num_threads(started.len().max(1));
    // This fails only if the process has a pool already, which then serves.
    _ = match started.is_empty() {
        true => pool.use_current_thread().build_global(),
        false => (pool.spawn_handler(|worker| {
            let sent = started.pop().and_then(|sender| sender.send(worker).ok());
            sent.ok_or(std::io::ErrorKind::NotFound.into())
        }))
        .build_global(),
    };
}

/// Whether the system would start one more thread.
pub(super) fn can_start_one() -> bool {
    (thread::Builder::new().spawn(|| ())).is_ok_and(|thread| thread.join().is_ok())
}
