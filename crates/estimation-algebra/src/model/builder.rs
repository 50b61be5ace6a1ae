//! A diffusion from lines of text.

use formula::Expr;
use state_space::{Entry, ErrorKind, Form, Law, Layout, Result, Stage};

use super::Diffusion;

/// Collects the states and the sensors of a [`Diffusion`], whose formulas are given as text.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DiffusionBuilder {
    states: Vec<String>,
    observations: Vec<String>,
    entries: [Vec<Entry>; 3],
    texts: [Vec<[String; 2]>; 3],
}

impl DiffusionBuilder {
    /// Adds a state with dx = `drift` dt + `diffusion` dW. It starts from the normal law with the mean
    /// and the sd in `start`; an sd of 0 gives a known point.
    pub fn state(mut self, name: &str, start: (f64, f64), drift: &str, diffusion: &str) -> Self {
        let target = [self.states.len()];
        self.states.push(name.to_owned());
        let initial = Entry::new(Form::Draw(Law::Normal), target);
        let transition = Entry::new(Form::Diffusion { noises: 1 }, target);
        let [mean, sd] = [start.0, start.1].map(|value| format!("{value:e}"));
        (self.with_entry(Stage::Initial, initial, [&mean, &sd])).with_entry(
            Stage::Transition,
            transition,
            [drift, diffusion],
        )
    }

    /// Adds a sensor that records the path dY = `drift` dt + `diffusion` dV.
    pub fn path(mut self, name: &str, drift: &str, diffusion: &str) -> Self {
        let entry = self.sensor(name).with_increments();
        self.with_entry(Stage::Observation, entry, [drift, diffusion])
    }

    /// Adds a sensor that gives a normal reading at each row.
    pub fn reading(mut self, name: &str, mean: &str, sd: &str) -> Self {
        let entry = self.sensor(name);
        self.with_entry(Stage::Observation, entry, [mean, sd])
    }

    /// Fails if a text is not a formula of the states, `k`, `t` and `dt`, or two states share a name.
    pub fn build(self) -> Result<Diffusion> {
        if (1..self.states.len()).any(|at| self.states[..at].contains(&self.states[at])) {
            let rule = "two states share a name";
            return Err(ErrorKind::Malformed { rule }.into());
        }
        let layout = Layout::new(self.states, self.observations, Vec::new(), self.entries)?;
        let mut formulas: [Vec<Vec<Expr>>; 3] = Default::default();
        for stage in Stage::ALL {
            for (id, _) in layout.entries_with_ids(stage) {
                let parse = |text: &String| {
                    let (part, reason) = (text.clone(), "it is not a formula");
                    let kind = ErrorKind::UnsupportedFormula { part, reason };
                    text.parse().map_err(|_| layout.error_in(id, kind))
                };
                let texts = &self.texts[stage as usize][id.index];
                formulas[stage as usize].push(texts.iter().map(parse).collect::<Result<_>>()?);
            }
        }
        Diffusion::new(&layout, |id| formulas[id.stage as usize][id.index].clone())
    }

    fn sensor(&mut self, name: &str) -> Entry {
        self.observations.push(name.to_owned());
        Entry::new(Form::Draw(Law::Normal), [self.observations.len() - 1])
    }

    fn with_entry(mut self, stage: Stage, entry: Entry, texts: [&str; 2]) -> Self {
        self.entries[stage as usize].push(entry);
        self.texts[stage as usize].push(texts.map(str::to_owned));
        self
    }
}
