//! Random models of one state in discrete time, with their complications and their data.

use super::dice::Dice;
use super::kinds::{Draft, Harden, Plant, plain_sensor};
use crate::case::RowEntry;
use crate::{Case, Entry, Family, Record, Units};

/// The rows of a model of several states. They are few, since each costs the filter milliseconds.
pub(super) const PART_ROWS: usize = 4;

/// A random model, with data simulated from it.
#[derive(Clone, Debug)]
pub(super) struct RandomCase {
    /// The model and the data.
    pub(super) case: Case,
    /// The complications that any kind may have, such as gaps or tiny units.
    pub(super) features: Vec<&'static str>,
    /// Whether an outlier or a shift was planted in the data.
    pub(super) is_planted: bool,
}

impl RandomCase {
    pub(super) fn new(harden: Harden, dice: &mut Dice) -> Self {
        loop {
            let mut draft = Draft::ordinary(dice);
            harden(&mut draft, dice);
            let mut random = Self::blank(&draft);
            random.complicate_model(&draft, dice);
            random.choose_units(dice);
            if random.has_tame_tails() && random.simulate(draft.plant, dice).is_some() {
                random.remove_readings(&draft, dice);
                return random;
            }
        }
    }

    /// A model with normal noise of a fixed size, to be a part of a larger one. By default it has as
    /// many rows as its kind needs.
    pub(super) fn part(harden: Harden, rows: Option<usize>, dice: &mut Dice) -> Self {
        loop {
            let mut draft = Draft::ordinary(dice);
            draft.rows = PART_ROWS;
            harden(&mut draft, dice);
            draft.rows = rows.unwrap_or(draft.rows);
            let mut random = Self::blank(&draft);
            let is_normal = [&draft.initial, &draft.transition]
                .iter()
                .all(|entry| entry.family == Family::Normal);
            if is_normal
                && random.case.has_light_tails()
                && random.simulate(draft.plant, dice).is_some()
            {
                random.remove_readings(&draft, dice);
                return random;
            }
        }
    }

    fn blank(draft: &Draft) -> Self {
        let case = Case {
            initial: draft.initial.clone(),
            transition: draft.transition.clone(),
            sensors: [&draft.sensor]
                .into_iter()
                .chain(&draft.second_sensor)
                .cloned()
                .collect(),
            records: (0..draft.rows).map(|row| Record::at(row as f64)).collect(),
            units: Units::STANDARD,
        };
        Self {
            case,
            features: Vec::new(),
            is_planted: !matches!(draft.plant, None | Some(Plant::Visit(_))),
        }
    }

    fn gets(&mut self, feature: &'static str, probability: f64, dice: &mut Dice) -> bool {
        let is_chosen = dice.chance(probability);
        self.features.extend(is_chosen.then_some(feature));
        is_chosen
    }

    fn complicate_model(&mut self, draft: &Draft, dice: &mut Dice) {
        let is_positive = draft.transition.family.is_positive();
        if draft.second_sensor.is_none() && self.gets("known start", 0.1, dice) {
            let start = dice.between(if is_positive { 0.2 } else { -2.0 }, 2.0);
            self.case.initial = Entry::new(dice.pick(&[Family::Exact, Family::Normal]), start, 0);
        }
        if self.gets("inputs", 0.2, dice) {
            let Case {
                transition,
                sensors,
                records,
                ..
            } = &mut self.case;
            let push = if is_positive {
                "*exp({0.1..0.5}*u)"
            } else {
                " + {0.2..2}*u"
            };
            transition.centre = format!("({}){}", transition.centre, dice.formula(&[push]));
            if sensors[0].family.is_additive() && dice.chance(0.5) {
                sensors[0].spread = format!("({})*exp(u)", sensors[0].spread);
            }
            records
                .iter_mut()
                .for_each(|record| record.input = dice.between(-1.0, 1.0));
        }
        if self.gets("irregular times", 0.2, dice) {
            let Entry {
                family,
                centre,
                spread,
            } = &mut self.case.transition;
            if centre != "x" {
                *centre = format!("exp(-2*dt)*x + (1 - exp(-2*dt))*({centre})");
            }
            if family.has_spread() {
                *spread = format!("({spread})*sqrt(dt)");
            }
            let mut time = dice.between(0.0, 100.0);
            for record in &mut self.case.records {
                time += if dice.chance(0.08) {
                    0.0
                } else {
                    dice.size(0.05, 4.0)
                };
                record.time = (time * 1e3).round() / 1e3;
            }
        }
        if self.gets("two sensors", 0.2, dice) {
            self.case.sensors.push(plain_sensor(dice));
        }
    }

    fn choose_units(&mut self, dice: &mut Dice) {
        let laws = [&self.case.initial, &self.case.transition];
        let can_move = laws.iter().all(|entry| entry.family.is_additive());
        let (origin, unit) = if can_move && self.gets("level of 1e7", 0.1, dice) {
            (1e7, dice.pick(&[0.01, 0.1, 1.0]))
        } else if self.gets("tiny units", 0.08, dice) {
            (0.0, dice.pick(&[1e-6, 1e-12, 1e-30]))
        } else if self.gets("huge units", 0.05, dice) {
            (0.0, dice.pick(&[1e6, 1e15, 1e30]))
        } else {
            return;
        };
        self.case.units = Units { origin, unit };
    }

    /// Whether the brute force can afford the tails: it cannot follow a wave through a heavy one.
    fn has_tame_tails(&self) -> bool {
        let Case {
            initial,
            transition,
            sensors,
            ..
        } = &self.case;
        let is_heavy = |entry: &&Entry| {
            matches!(
                entry.family,
                Family::StudentT(_) | Family::Cauchy | Family::LogNormal
            )
        };
        let is_wave = |entry: &Entry| {
            entry.centre.contains("sin(")
                || matches!(entry.family, Family::VonMises | Family::WrappedNormal)
        };
        !([initial, transition].iter().any(is_heavy)
            && sensors.iter().chain([transition]).any(is_wave))
    }

    /// Fills in every reading. `None` if the path strays so far that standard units lose their sense.
    fn simulate(&mut self, plant: Option<Plant>, dice: &mut Dice) -> Option<()> {
        let (case, mut x) = (&mut self.case, 0.0);
        let planted_row = 1 + dice.below((case.records.len() / 2).max(1));
        for row in 0..case.records.len() {
            let plant = plant.filter(|_| row == planted_row);
            let (shift, outlier) = match plant {
                Some(Plant::Shift(spreads)) => (spreads, 0.0),
                Some(Plant::Outlier(spreads)) => (0.0, spreads),
                _ => (0.0, 0.0),
            };
            let mut draw = |entry: RowEntry, x: f64, spreads: f64| {
                let (centre, spread) = (entry.centre.at(x), entry.spread.at(x));
                Some(entry.family.sample(centre, spread, &mut dice.0)? + spreads * spread)
            };
            x = draw(case.arrival(row), x, shift).filter(|x| x.abs() < 100.0)?;
            x = match plant {
                Some(Plant::Mirror) => -x,
                Some(Plant::Visit(value)) => value,
                _ => x,
            };
            for (index, sensor) in case.sensors.iter().enumerate() {
                let spreads = if index == 0 { outlier } else { 0.0 };
                let y = draw(case.at_row(sensor, row), x, spreads).filter(|y| y.abs() < 1e4)?;
                case.records[row]
                    .observations
                    .push(Some(case.units.of(sensor.family).written(y)));
            }
        }
        Some(())
    }

    fn remove_readings(&mut self, draft: &Draft, dice: &mut Dice) {
        if self.case.sensors.len() > 1 {
            let columns = if draft.needs_every_row || self.is_planted {
                1..2
            } else {
                0..2
            };
            for record in &mut self.case.records {
                let cells = record.observations[columns.clone()].iter_mut();
                cells
                    .filter(|_| dice.chance(0.3))
                    .for_each(|cell| *cell = None);
            }
        }
        if !draft.needs_every_row && self.gets("gaps", 0.25, dice) {
            // Planted rows lie in the first half.
            let rows = self.case.records.len();
            let earliest = if self.is_planted { rows / 2 + 1 } else { 0 };
            let gap = self
                .case
                .records
                .iter_mut()
                .skip(earliest + dice.below(rows - earliest));
            gap.take(1 + dice.below(3))
                .for_each(|record| record.observations.fill(None));
        }
    }
}
