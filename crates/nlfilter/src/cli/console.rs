//! Everything that is said to people, on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::output::Output;
use super::threads;
use crate::Observer;

/// Work that ends sooner shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(300);
const BAR_STEPS: u64 = 1000;

pub(super) struct Console {
    is_quiet: bool,
    shows_progress: AtomicBool,
    start: Instant,
    bar: OnceLock<ProgressBar>,
}

impl Console {
    pub(super) fn new(is_quiet: bool) -> Self {
        Self {
            is_quiet,
            shows_progress: (!is_quiet && io::stderr().is_terminal()).into(),
            start: Instant::now(),
            bar: OnceLock::new(),
        }
    }

    /// Rows that scroll past on the terminal are progress enough, and a bar would tear them.
    pub(super) fn share_with(&self, output: &Output) {
        if matches!(output, Output::Standard { .. }) && io::stdout().is_terminal() {
            self.shows_progress.store(false, Ordering::Relaxed);
        }
    }

    /// Says something that `--quiet` leaves out.
    pub(super) fn note(&self, message: &dyn Display) {
        if !self.is_quiet {
            self.say(message);
        }
    }

    pub(super) fn error(&self, error: &dyn Display, help: Option<String>) {
        let help = help.map_or(String::new(), |help| format!("\n  = help: {help}"));
        self.say(&format_args!("error: {error}{help}"));
    }

    pub(super) fn end_progress(&self) {
        if let Some(bar) = self.bar.get() {
            bar.finish_and_clear();
        }
    }

    fn say(&self, message: &dyn Display) {
        // With standard error closed there is nobody left to tell.
        let write = || drop(io::stderr().write_all(format!("{message}\n").as_bytes()));
        match self.bar.get() {
            Some(bar) => bar.suspend(write),
            None => write(),
        }
    }
}

impl Observer for Console {
    fn warning(&self, message: &dyn Display) {
        self.say(&format_args!("warning: {message}"));
    }

    fn series_failed(&self, error: &crate::Error) {
        self.error(error, error.help());
    }

    fn progress(&self, share: Option<f64>, status: &dyn Display) {
        if !self.shows_progress.load(Ordering::Relaxed) || self.start.elapsed() < BAR_DELAY {
            return;
        }
        let bar = self.bar.get_or_init(|| {
            let template = match share {
                Some(_) => "{spinner} {bar:30} {percent:>3}% {elapsed} {wide_msg}",
                None => "{spinner} {elapsed} {wide_msg}",
            };
            let style = ProgressStyle::with_template(template).expect("the template is valid");
            let bar = ProgressBar::new(BAR_STEPS).with_style(style);
            if threads::can_start_one() {
                bar.enable_steady_tick(Duration::from_millis(120));
            }
            bar
        });
        if let Some(share) = share {
            bar.set_position((share * BAR_STEPS as f64) as u64);
        }
        bar.set_message(status.to_string());
    }
}
