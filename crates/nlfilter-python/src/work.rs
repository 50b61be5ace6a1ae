//! Running the library's work without the GIL, and turning what goes wrong into exceptions.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nlfilter::Observer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use rayon::ThreadPoolBuilder;

/// How often the waiting thread looks for Ctrl-C and shows progress.
const POLL: Duration = Duration::from_millis(50);

/// That of a program's main thread, on which the command line does the same work.
const STACK_BYTES: usize = 8 << 20;

pyo3::create_exception!(
    nlfilter,
    Error,
    PyValueError,
    "A bad model, bad data, bad options or a step that failed, with the command line's message."
);

/// What the work has had to say, until Python hears it.
#[derive(Default)]
pub(crate) struct Messages {
    warnings: Mutex<Vec<String>>,
    failures: Mutex<Vec<String>>,
    progress: Mutex<Option<(Option<f64>, String)>>,
    wants_progress: AtomicBool,
    is_cancelled: AtomicBool,
}

impl Observer for Messages {
    fn warning(&self, message: &dyn Display) {
        lock(&self.warnings).push(message.to_string());
    }

    fn series_failed(&self, error: &nlfilter::Error) {
        lock(&self.failures).push(message(error));
    }

    fn progress(&self, share: Option<f64>, status: &dyn Display) {
        if self.wants_progress.swap(false, Ordering::Relaxed) {
            *lock(&self.progress) = Some((share, status.to_string()));
        }
    }

    fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}

impl Messages {
    pub(crate) fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    /// Hands the warnings and the failed series to a `Monitor`.
    fn deliver(&self, monitor: &Bound<'_, PyAny>) -> PyResult<()> {
        for (method, texts) in [("warning", &self.warnings), ("failure", &self.failures)] {
            let texts = std::mem::take(&mut *lock(texts));
            for text in texts {
                monitor.call_method1(method, (text,))?;
            }
        }
        Ok(())
    }

    fn show_progress(&self, monitor: &Bound<'_, PyAny>) -> PyResult<()> {
        self.wants_progress.store(true, Ordering::Relaxed);
        let latest = lock(&self.progress).clone();
        monitor
            .call_method1("progress", latest.unwrap_or_default())
            .map(drop)
    }
}

/// Does `work` on threads of its own while this one waits, so that Ctrl-C is answered at once, also in
/// the middle of a slow row. The threads last for one call, which keeps a forked process working.
pub(crate) fn in_background<T: Send + 'static>(
    monitor: &Bound<'_, PyAny>,
    work: impl FnOnce(&Messages) -> nlfilter::Result<T> + Send + 'static,
) -> PyResult<T> {
    let python = monitor.py();
    numerics::simd::Level::from_environment().map_err(|error| Error::new_err(error.to_string()))?;
    let pool = ThreadPoolBuilder::new().num_threads(monitor.getattr("threads")?.extract()?);
    let pool = pool.stack_size(STACK_BYTES).build();
    let pool = pool.map_err(|error| Error::new_err(format!("cannot start threads: {error}")))?;
    let (messages, (sender, receiver)) = (Arc::new(Messages::default()), mpsc::channel());
    let shared = Arc::clone(&messages);
    pool.spawn(move || drop(sender.send(guard(|| work(&shared)))));
    let receiver = Mutex::new(receiver);
    loop {
        match python.detach(|| lock(&receiver).recv_timeout(POLL)) {
            Ok(outcome) => return messages.deliver(monitor).and(outcome),
            Err(RecvTimeoutError::Disconnected) => return Err(Error::new_err("the work was lost")),
            Err(RecvTimeoutError::Timeout) => {
                let heard = python
                    .check_signals()
                    .and_then(|()| messages.show_progress(monitor));
                heard.inspect_err(|_| messages.cancel())?;
            }
        }
    }
}

/// Remembers whether a call that is made again and again was quick the last time.
#[derive(Default)]
pub(crate) struct Pace {
    was_quick: AtomicBool,
}

impl Pace {
    /// Does quick work on this thread, since starting others would take longer, and any other work
    /// [in the background](in_background).
    pub(crate) fn run<T: Send + 'static>(
        &self,
        monitor: &Bound<'_, PyAny>,
        work: impl FnOnce(&Messages) -> nlfilter::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let start = Instant::now();
        let outcome = if self.was_quick.load(Ordering::Relaxed) {
            let messages = Messages::default();
            let outcome = monitor.py().detach(|| guard(|| work(&messages)));
            messages.deliver(monitor).and(outcome)
        } else {
            in_background(monitor, work)
        };
        self.was_quick
            .store(start.elapsed() < 4 * POLL, Ordering::Relaxed);
        outcome
    }
}

/// Calls the library. Its errors become `nlfilter.Error`, and so would a panic.
pub(crate) fn guard<T>(call: impl FnOnce() -> nlfilter::Result<T>) -> PyResult<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(outcome) => outcome.map_err(|error| Error::new_err(message(&error))),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text
                .or(panic.downcast_ref::<&str>().copied())
                .unwrap_or("no cause is known");
            Err(Error::new_err(format!(
                "a fault in nlfilter itself: {text}"
            )))
        }
    }
}

/// Takes a lock whose contents stay usable after a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn message(error: &nlfilter::Error) -> String {
    let help = error
        .help()
        .map_or(String::new(), |help| format!("\n  = help: {help}"));
    format!("{error}{help}")
}
