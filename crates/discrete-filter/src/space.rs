//! Which of a model's states are discrete, and one number for each combination of their values.

use state_space::{Domain, Entry, EntryId, ErrorKind, Features, Form, Law, Layout, Result, Stage};

/// What the filter takes of the model language.
pub(crate) const FEATURES: Features = Features::DISCRETE_STATES.union(Features::GENERAL_SENSORS);
/// The most combinations of regimes. With counts below [`MAX_COUNT`], every key fits 64 bits.
const MAX_COMBINATIONS: u64 = 1 << 16;
/// The largest value of a count.
const MAX_COUNT: u64 = 1 << 47;

/// A discrete state, as a digit of the key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Digit {
    pub(crate) state: usize,
    /// The number of its values.
    pub(crate) base: u64,
    pub(crate) stride: u64,
}

impl Digit {
    /// What `value` adds to a key, if the state can have that value.
    pub(crate) fn of(self, value: f64) -> Option<u64> {
        let whole = value as u64;
        (whole as f64 == value && whole < self.base).then(|| whole * self.stride)
    }
}

/// The states of a model that the filter takes.
#[derive(Clone, Debug)]
pub(crate) struct Space {
    pub(crate) states: usize,
    /// The regimes, then the count if there is one.
    pub(crate) digits: Vec<Digit>,
    pub(crate) count: Option<Digit>,
    /// The states that are linear and Gaussian given the regimes.
    pub(crate) linear: Vec<usize>,
}

impl Space {
    pub(crate) fn new(layout: &Layout) -> Result<Self> {
        layout.check_features(FEATURES)?;
        let states = layout.states().len();
        let (mut digits, mut counts, mut linear, mut stride) =
            (Vec::new(), Vec::new(), Vec::new(), 1_u64);
        for state in 0..states {
            match layout.domain(state) {
                Domain::Regime(values) => {
                    digits.push(Digit {
                        state,
                        base: values as u64,
                        stride,
                    });
                    stride = stride.saturating_mul(values as u64);
                }
                Domain::Count => counts.push(state),
                _ => linear.push(state),
            }
        }
        if stride > MAX_COMBINATIONS {
            let (quantity, needed, limit) = (
                "the combinations of regimes",
                stride as usize,
                MAX_COMBINATIONS as usize,
            );
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit,
            }
            .into());
        }
        let count = counts.first().map(|&state| Digit {
            state,
            base: MAX_COUNT,
            stride,
        });
        digits.extend(count);
        let lacks = [
            (digits.is_empty(), "a state that is a regime or a count"),
            (counts.len() > 1, "at most one state that is a count"),
            (
                count.is_some() && !linear.is_empty(),
                "no continuous state beside a count",
            ),
        ];
        if let Some((_, requirement)) = lacks.into_iter().find(|lack| lack.0) {
            return Err(ErrorKind::Unsupported { requirement }.into());
        }
        let space = Self {
            states,
            digits,
            count,
            linear,
        };
        for (id, entry) in Stage::ALL
            .into_iter()
            .flat_map(|stage| layout.entries_with_ids(stage))
        {
            if let Some(requirement) = space.unmet(layout, id, entry) {
                return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
            }
        }
        Ok(space)
    }

    fn unmet(&self, layout: &Layout, id: EntryId, entry: &Entry) -> Option<&'static str> {
        if !self.is_linear(id, entry) {
            let reads = id.stage == Stage::Transition && self.reads_linear(entry, 0);
            return reads.then_some("regimes that do not depend on the continuous states");
        }
        let means = entry.targets().len();
        let is_normal = matches!(
            entry.form(),
            Form::Draw(Law::Normal) | Form::Exact | Form::JointNormal
        );
        let is_affine = id.stage == Stage::Initial
            || ((0..means).all(|mean| entry.is_affine_in(mean, &self.linear))
                && !self.reads_linear(entry, means));
        let is_met = is_normal && is_affine && !layout.is_diffusion() && !entry.is_increment();
        (!is_met).then_some(
            "continuous states that are linear and Gaussian given the regimes, in discrete time",
        )
    }

    /// Whether an argument from number `first` on reads a linear state.
    fn reads_linear(&self, entry: &Entry, first: usize) -> bool {
        (first..entry.dependence().len()).any(|argument| {
            self.linear
                .iter()
                .any(|&state| entry.reads(argument, state))
        })
    }

    /// Whether an entry gives linear states, or observes them.
    pub(crate) fn is_linear(&self, id: EntryId, entry: &Entry) -> bool {
        match id.stage {
            Stage::Observation => self.reads_linear(entry, 0),
            _ => self.linear.contains(&entry.targets()[0]),
        }
    }

    pub(crate) fn digit(&self, state: usize) -> Option<Digit> {
        self.digits
            .iter()
            .copied()
            .find(|digit| digit.state == state)
    }

    /// The key of a state, if its discrete values are possible ones.
    pub(crate) fn encode(&self, point: &[f64]) -> Option<u64> {
        self.digits
            .iter()
            .map(|digit| digit.of(point[digit.state]))
            .sum()
    }

    /// The states of these keys, by coordinate. The linear ones are 0.
    pub(crate) fn decode(&self, keys: &[u64]) -> Vec<f64> {
        let mut states = vec![0.0; self.states * keys.len()];
        for digit in &self.digits {
            let column = &mut states[digit.state * keys.len()..];
            for (value, key) in column.iter_mut().zip(keys) {
                *value = (key / digit.stride % digit.base) as f64;
            }
        }
        states
    }
}
