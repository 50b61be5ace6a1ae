//! Everything that is said to people, on standard error.

use std::fmt::Display;
use std::io::{self, Write};

use nlfilter::Observer;

pub struct Console {
    is_quiet: bool,
}

impl Console {
    pub fn new(is_quiet: bool) -> Self {
        Self { is_quiet }
    }

    /// Says something that `--quiet` leaves out.
    pub fn note(&self, message: &dyn Display) {
        if !self.is_quiet {
            self.say(message);
        }
    }

    pub fn error(&self, error: &dyn Display, help: Option<String>) {
        let help = help.map_or(String::new(), |help| format!("\n  = help: {help}"));
        self.say(&format_args!("error: {error}{help}"));
    }

    fn say(&self, message: &dyn Display) {
        // With standard error closed there is nobody left to tell.
        let _ = io::stderr().write_all(format!("{message}\n").as_bytes());
    }
}

impl Observer for Console {
    fn warning(&self, message: &dyn Display) {
        self.say(&format_args!("warning: {message}"));
    }

    fn series_failed(&self, error: &nlfilter::Error) {
        self.error(error, error.help());
    }
}
