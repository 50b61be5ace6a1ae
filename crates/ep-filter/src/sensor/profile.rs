//! Where a reading's likelihood has its peaks and corners, so that no quadrature steps over one.
//!
//! A peak narrower than any grid lies where an argument of the law equals the reading, and a corner
//! lies there or at one of the model's switches. Those are found as roots, however narrow they are.

use std::f64::consts::PI;
use std::sync::LazyLock;

use numerics::{find_root, normal};
use state_space::{ErrorKind, Form, Result, Values};

use super::Signal;

/// The points of the scan, in sds: half an sd apart over the bulk, then ever sparser out to 10¹³.
static SCAN: LazyLock<Vec<f64>> = LazyLock::new(|| {
    let next = |&z: &f64| {
        Some(match z {
            ..6.0 => z + 0.5,
            ..100.0 => z * 1.4,
            _ => z * 8.0,
        })
    };
    let side: Vec<f64> =
        (std::iter::successors(Some(0.5), next).take_while(|&z| z < 1e13)).collect();
    let left = side.iter().rev().map(|z| -z);
    left.chain([0.0]).chain(side.iter().copied()).collect()
});

/// The nearest so many roots and maxima are examined. A periodic sensor has them without end.
const MOST_FEATURES: usize = 12;
/// A width is the distance within which the log-likelihood changes by less than this, as over one sd.
const WIDTH_DROP: f64 = 0.5;
/// Widths are measured on a ladder of distances with this ratio, so may be short by that factor.
const LADDER_RATIO: f64 = 3.0;
const LADDER_RUNGS: usize = 24;
/// More of the belief than this may not lie where the entry is undefined.
const MOST_UNDEFINED: f64 = 1e-6;

/// A peak, a corner or an edge of a likelihood.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Feature {
    pub at: f64,
    pub log_likelihood: f64,
    /// The widths to its left and right, which are infinite on a plateau.
    pub widths: [f64; 2],
    pub is_peak: bool,
}

impl Feature {
    pub(crate) fn least_width(&self) -> f64 {
        self.widths[0].min(self.widths[1])
    }
}

/// The outline of a reading's log-likelihood, as a function of its signal.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub features: Vec<Feature>,
    /// The likeliest signal, and the scale on which the likelihood falls from there.
    pub best: f64,
    pub width: f64,
    /// The log-likelihood's supremum.
    pub top: f64,
    pub is_concave: bool,
}

impl Profile {
    /// Scans round `centre`. If `is_belief`, the signal is normal with that mean and the sd `scale`.
    pub(crate) fn new(
        signal: &mut Signal<'_, '_>,
        (centre, scale): (f64, f64),
        is_belief: bool,
    ) -> Result<Self> {
        let scan: Vec<f64> = SCAN.iter().map(|z| centre + scale * z).collect();
        let mut values = vec![0.0; scan.len()];
        signal.raw_log_likelihood(&scan, &mut values);
        if is_belief {
            check_defined(signal, &scan, &values)?;
        }
        let mut places = roots(signal, &scan, centre);
        // The window of a uniform law lies between two roots, and may hold no point of the scan.
        let mut extra: Vec<f64> = places.windows(2).map(|it| it[0].midpoint(it[1])).collect();
        extra.extend(&places);
        values.extend(signal.log_likelihoods(&extra));
        let values = values.into_iter().map(|it| it.max(f64::NEG_INFINITY));
        let mut points: Vec<(f64, f64)> = scan.into_iter().chain(extra).zip(values).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup_by(|a, b| (a.0 - b.0).abs() < 1e-12 * scale);

        let mut peaks = peaks(&points, centre);
        peaks.truncate(MOST_FEATURES);
        let mut features = Vec::with_capacity(peaks.len() + places.len());
        for index in peaks {
            let evaluate = |at: &[f64], out: &mut [f64]| signal.log_likelihood(at, out);
            let peak = climb(evaluate, &points, index);
            places.retain(|&place| place != peak.0);
            features.push(measure(signal, peak, scale, true));
        }
        for place in places {
            let value = signal.log_likelihoods(&[place])[0];
            features.push(measure(signal, (place, value), scale, false));
        }
        let peaks = features.iter().filter(|feature| feature.is_peak);
        let top = (peaks.clone().map(|peak| peak.log_likelihood)).fold(f64::NEG_INFINITY, f64::max);
        let Some(best) = peaks
            .into_iter()
            .find(|it| it.log_likelihood >= top - WIDTH_DROP)
        else {
            return Err(signal.failure_at(centre));
        };
        let finite = best.widths.into_iter().filter(|width| width.is_finite());
        Ok(Self {
            best: best.at,
            width: finite.reduce(f64::max).unwrap_or(f64::INFINITY),
            top,
            is_concave: is_concave(&points, top),
            features,
        })
    }
}

fn check_defined(signal: &mut Signal<'_, '_>, scan: &[f64], values: &[f64]) -> Result<()> {
    let weight = |index: usize| 0.5 * normal::pdf(SCAN[index]);
    let undefined = || (0..scan.len()).filter(|&index| values[index].is_nan());
    if undefined().map(weight).sum::<f64>() <= MOST_UNDEFINED {
        return Ok(());
    }
    let (entry, row) = (signal.entry, signal.row);
    let share: f64 = signal.evaluate(scan, |model, evaluator, _, states| {
        let arguments = evaluator.arguments(model, entry, &row, states);
        // Under a vague start exp overflows or underflows, far from where any reading could come.
        let is_out_of_range = |index: usize| {
            (0..arguments.count()).any(|argument| match arguments.get(argument) {
                Values::Varying(values) => values[index].is_infinite() || values[index] == 0.0,
                Values::Uniform(_) => false,
            })
        };
        undefined()
            .filter(|&it| !is_out_of_range(it))
            .map(weight)
            .sum()
    });
    match share {
        ..=MOST_UNDEFINED => Ok(()),
        ..0.999 => Err(signal.error(ErrorKind::Undefined { share })),
        _ => Err(signal.failure_at(scan[scan.len() / 2])),
    }
}

/// Evaluates the functions whose roots are features, and hands `visit` each with its number.
fn indicators(signal: &mut Signal<'_, '_>, at: &[f64], mut visit: impl FnMut(usize, &[f64])) {
    let (id, row) = (signal.entry, signal.row);
    signal.evaluate(at, |model, evaluator, _, states| {
        let entry = model.layout().entry(id);
        let period = match entry.form() {
            Form::Draw(law) => law.period(),
            _ => None,
        };
        let readings = (entry.targets().iter()).filter_map(|&target| row.observations()[target]);
        // The location of a lognormal law is the reading's logarithm.
        let levels = readings.flat_map(|value| [value, value.ln()]);
        let (mut number, mut gaps) = (0, Vec::with_capacity(at.len()));
        let arguments = evaluator.arguments(model, id, &row, states);
        for level in levels.filter(|level| level.is_finite()) {
            for argument in 0..arguments.count() {
                if let Values::Varying(values) = arguments.get(argument) {
                    gaps.clear();
                    gaps.extend(values.iter().map(|value| match period {
                        Some(period) => ((value - level) * PI / period).sin(),
                        None => value - level,
                    }));
                    visit(number, &gaps);
                }
                number += 1;
            }
        }
        if entry.switch_count() > 0 {
            let switches = evaluator.switches(model, id, &row, states);
            for switch in 0..switches.count() {
                if let Values::Varying(values) = switches.get(switch) {
                    visit(number + switch, values);
                }
            }
        }
    });
}

/// The roots nearest to `centre`, ascending.
fn roots(signal: &mut Signal<'_, '_>, scan: &[f64], centre: f64) -> Vec<f64> {
    let mut brackets = Vec::new();
    indicators(signal, scan, |number, values| {
        for (index, pair) in values.windows(2).enumerate() {
            if (pair[0] < 0.0 && pair[1] >= 0.0) || (pair[0] >= 0.0 && pair[1] < 0.0) {
                brackets.push((number, scan[index], scan[index + 1]));
            }
        }
    });
    brackets.sort_by(|a, b| (a.1 - centre).abs().total_cmp(&(b.1 - centre).abs()));
    brackets.truncate(MOST_FEATURES);
    let mut root = |(wanted, low, high): (usize, f64, f64)| {
        let function = |at: f64| {
            let mut value = f64::NAN;
            // Two points, since a batch of one need not say that it varies.
            indicators(signal, &[at, at], |number, values| {
                if number == wanted {
                    value = values[0];
                }
            });
            value
        };
        find_root(function, low, high, 1e-11 * (high - low)).ok()
    };
    let mut roots: Vec<f64> = brackets.into_iter().filter_map(&mut root).collect();
    roots.sort_by(f64::total_cmp);
    roots
}

/// The positions of the maxima that stand out from the valleys beside them, nearest to `centre` first.
/// A plateau counts once, by its nearest point.
fn peaks(points: &[(f64, f64)], centre: f64) -> Vec<usize> {
    let distance = |index: usize| (points[index].0 - centre).abs();
    let (mut peaks, mut rising, mut valley) = (Vec::new(), None::<usize>, f64::NEG_INFINITY);
    for (index, &(_, value)) in points.iter().enumerate() {
        match rising {
            Some(top) if value > points[top].1 => rising = Some(index),
            Some(top) if value < points[top].1 - WIDTH_DROP => {
                peaks.push(top);
                (rising, valley) = (None, value);
            }
            Some(_) => {}
            None if value > valley + WIDTH_DROP => rising = Some(index),
            None => valley = valley.min(value),
        }
    }
    peaks.extend(rising);
    for peak in &mut peaks {
        let top = points[*peak].1;
        let is_level = |index: &usize| points[*index].1 >= top - WIDTH_DROP;
        let left = (0..=*peak)
            .rev()
            .take_while(is_level)
            .last()
            .unwrap_or(*peak);
        let right = (*peak..points.len())
            .take_while(is_level)
            .last()
            .unwrap_or(*peak);
        if left == 0 || right + 1 == points.len() {
            *peak = match (left == 0, right + 1 == points.len()) {
                (true, true) => points.len() / 2,
                (true, false) => right,
                _ => left,
            };
        }
    }
    peaks.sort_by(|&a, &b| distance(a).total_cmp(&distance(b)));
    peaks
}

/// Narrows the bracket round the maximum at `points[index]` until its ends are nearly as high.
pub(super) fn climb(
    mut evaluate: impl FnMut(&[f64], &mut [f64]),
    points: &[(f64, f64)],
    index: usize,
) -> (f64, f64) {
    /// Each round narrows the bracket five times, so these reach the rounding of its ends.
    const ROUNDS: usize = 22;
    let around = |points: &[(f64, f64)], index: usize| {
        [
            index.saturating_sub(1),
            index,
            (index + 1).min(points.len() - 1),
        ]
        .map(|at| points[at])
    };
    let [mut low, mut top, mut high] = around(points, index);
    for _ in 0..ROUNDS {
        if top.1 - low.1.min(high.1) < 1.0 || top.1 < low.1.max(high.1) {
            break;
        }
        let at: [f64; 11] = std::array::from_fn(|k| {
            let end = if k < 5 { low.0 } else { high.0 };
            top.0 + (end - top.0) * (k as f64 - 5.0).abs() / 5.0
        });
        let mut values = [0.0; 11];
        evaluate(&at, &mut values);
        let best = (1..10).fold(5, |best, k| if values[k] > values[best] { k } else { best });
        let grid: [(f64, f64); 11] = std::array::from_fn(|k| (at[k], values[k]));
        [low, top, high] = around(&grid, best);
    }
    top
}

/// The distances to the left and right of `point` within which a function stays level.
pub(super) fn widths(
    mut evaluate: impl FnMut(&[f64], &mut [f64]),
    (at, value): (f64, f64),
    scale: f64,
) -> [f64; 2] {
    let shortest = (scale * LADDER_RATIO.powi(-15)).max(4.0 * f64::EPSILON * at.abs());
    let mut rungs = [shortest; LADDER_RUNGS];
    (1..LADDER_RUNGS).for_each(|rung| rungs[rung] = LADDER_RATIO * rungs[rung - 1]);
    let points: [f64; 2 * LADDER_RUNGS] = std::array::from_fn(|k| match k < LADDER_RUNGS {
        true => at - rungs[k],
        false => at + rungs[k - LADDER_RUNGS],
    });
    let mut values = [0.0; 2 * LADDER_RUNGS];
    evaluate(&points, &mut values);
    let is_level = |other: &&f64| **other == value || (**other - value).abs() < WIDTH_DROP;
    [0, LADDER_RUNGS].map(|first| {
        match values[first..][..LADDER_RUNGS]
            .iter()
            .take_while(is_level)
            .count()
        {
            LADDER_RUNGS => f64::INFINITY,
            level => rungs[level] / LADDER_RATIO,
        }
    })
}

fn measure(signal: &mut Signal<'_, '_>, point: (f64, f64), scale: f64, is_peak: bool) -> Feature {
    Feature {
        at: point.0,
        log_likelihood: point.1,
        widths: widths(|at, out| signal.log_likelihood(at, out), point, scale),
        is_peak,
    }
}

/// Whether no point lies clearly below the chord of its neighbours.
fn is_concave(points: &[(f64, f64)], top: f64) -> bool {
    /// Far below its top, a log-likelihood is spoilt by overflow.
    const DEPTH: f64 = 500.0;
    points.windows(3).all(|three| {
        let [(left, first), (middle, value), (right, last)] = [three[0], three[1], three[2]];
        let chord = first + (last - first) * (middle - left) / (right - left);
        !(chord > value + 1e-3 && chord > top - DEPTH)
    })
}
