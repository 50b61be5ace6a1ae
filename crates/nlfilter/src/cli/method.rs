//! `--method`, and the options that the methods declare.

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Arg, ArgMatches, Args, FromArgMatches};

use super::error::Outcome;
use crate::methods::{self, Choice};

#[derive(Args)]
pub(super) struct MethodArguments {
    /// How to filter
    #[arg(short, long, value_name = "M", default_value = methods::AUTO, value_parser = method_names(), help_heading = "Method")]
    method: String,
    #[command(flatten)]
    options: MethodOptions,
}

impl MethodArguments {
    pub(super) fn choice(&self) -> Outcome<Choice> {
        self.options.apply(Choice::new(&self.method)?)
    }

    /// For a command that draws random numbers itself, so that `--seed` suits every method.
    pub(super) fn choice_and_seed(&self) -> Outcome<(Choice, u64)> {
        let (seeds, others) = (self.options.0.iter().cloned()).partition(|it| it.0 == "seed");
        let (seeds, choice) = (MethodOptions(seeds), MethodOptions(others));
        let choice = choice.apply(Choice::new(&self.method)?)?;
        let option = methods::options().into_iter().find(|it| it.name == "seed");
        let settings = seeds.apply(Choice::default())?.settings;
        let seed = option.and_then(|option| settings.whole(&option));
        Ok((
            seeds.apply(choice.clone()).unwrap_or(choice),
            seed.unwrap_or(0),
        ))
    }
}

/// The options that the methods declare, by name.
pub(super) struct MethodOptions(Vec<(&'static str, String)>);

impl MethodOptions {
    pub(super) fn apply(&self, choice: Choice) -> Outcome<Choice> {
        let set = |choice: Choice, (name, value): &(&str, String)| choice.with_option(name, value);
        Ok(self.0.iter().try_fold(choice, set)?)
    }
}

impl Args for MethodOptions {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(methods::options().into_iter().map(|option| {
            let takers = methods::list()
                .filter(|about| about.options.iter().any(|taken| taken.name == option.name));
            let takers: Vec<&str> = takers.map(|about| about.name).collect();
            Arg::new(option.name)
                .long(option.name)
                .value_name(option.placeholder)
                .allow_hyphen_values(true)
                .help(format!("{} ({})", option.help, takers.join(", ")))
                .help_heading("Method")
        }))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for MethodOptions {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let names = methods::options().into_iter().map(|option| option.name);
        let given = names.filter_map(|name| Some((name, matches.get_one::<String>(name)?.clone())));
        Ok(Self(given.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|given| self.0.extend(given.0))
    }
}

fn method_names() -> PossibleValuesParser {
    let auto = PossibleValue::new(methods::AUTO)
        .help("The first exact method that takes the model and gives every output asked for");
    let named = methods::list().map(|about| PossibleValue::new(about.name).help(about.description));
    PossibleValuesParser::new([auto].into_iter().chain(named))
}
