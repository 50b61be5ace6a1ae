//! The sensors, the data and the grid of a random model for the dense brute force.

use super::dice::Dice;
use crate::dense::DenseCase;
use crate::{Entry, Family, Moments, Record};

/// A grid reaches this many sds past the start, and past the simulated path.
const REACH: f64 = 7.5;
/// Its spacing over the narrowest noise. The trapezoid rule's error on a normal law is then 1e-23, which
/// leaves room for maps and sensors that narrow it.
const SPACING: f64 = 0.6;
/// The widest spacing that resolves these sensors.
const MAX_SPACING: f64 = 0.2;

pub(super) fn start(dice: &mut Dice) -> Moments {
    Moments {
        mean: dice.between(-0.7, 0.7),
        sd: dice.size(0.4, 0.9),
    }
}

/// A smooth sensor of one of these signals.
pub(super) fn sensor(signals: &[&str], dice: &mut Dice) -> Entry {
    let signal = dice.formula(signals);
    let shaped =
        |shape: &str, dice: &mut Dice| dice.formula(&[shape]).replace('#', &format!("({signal})"));
    match dice.below(5) {
        0 => Entry::new(Family::Poisson, shaped("{1..6}*exp(0.5*#)", dice), 1),
        1 => Entry::new(Family::Binomial(8), shaped("logistic(#)", dice), 1),
        2 => Entry::new(
            Family::StudentT(dice.size(3.0, 8.0)),
            &signal,
            dice.size(0.6, 1.5),
        ),
        3 => Entry::new(
            Family::Normal,
            shaped("{0.1..0.25}*#^2", dice),
            dice.size(0.5, 1.0),
        ),
        _ => Entry::new(Family::Normal, &signal, dice.size(0.5, 1.5)),
    }
}

/// Fills in the readings, some of them missing, and lays the grid round the path.
pub(super) fn simulate(case: &mut DenseCase, dice: &mut Dice) {
    let draw = |start: &Moments| start.mean + start.sd * dice.score();
    let mut point: Vec<f64> = case.starts.iter().map(draw).collect();
    let mut sds: Vec<f64> = case.starts.iter().map(|start| start.sd).collect();
    case.ranges = case
        .starts
        .iter()
        .map(|start| (start.mean, start.mean))
        .collect();
    case.spacing = MAX_SPACING;
    for row in 0..case.records.len() {
        if row > 0 {
            let at = |formula: &String| case.curve(formula, row).at_point(&point);
            let is_first = dice.chance(at(&case.moves[0].weight));
            let centres = &case.moves[if is_first { 0 } else { case.moves.len() - 1 }].centres;
            let spreads: Vec<f64> = case.spreads.iter().map(at).collect();
            point = centres
                .iter()
                .zip(&spreads)
                .map(|(centre, spread)| at(centre) + spread * dice.score())
                .collect();
            for (sd, spread) in sds.iter_mut().zip(spreads) {
                *sd = sd.hypot(0.7 * spread);
                case.spacing = case.spacing.min(SPACING * spread);
            }
        }
        for ((low, high), (x, sd)) in case.ranges.iter_mut().zip(point.iter().zip(&sds)) {
            (*low, *high) = (
                low.min(x.min(0.0) - REACH * sd),
                high.max(x.max(0.0) + REACH * sd),
            );
        }
        let reading = |sensor: &Entry| {
            let sensor = sensor.at_row(&case.records, row);
            let y = sensor.family.sample(
                sensor.centre.at_point(&point),
                sensor.spread.at_point(&point),
                &mut dice.0,
            );
            y.filter(|_| dice.chance(0.85))
        };
        case.records[row].observations = case.sensors.iter().map(reading).collect();
    }
}

/// Rows at these gaps.
pub(super) fn records(gaps: impl Iterator<Item = f64>) -> Vec<Record> {
    let times = gaps.scan(0.0, |time: &mut f64, gap| {
        *time = ((*time + gap) * 1e3).round() / 1e3;
        Some(*time)
    });
    [0.0].into_iter().chain(times).map(Record::at).collect()
}
