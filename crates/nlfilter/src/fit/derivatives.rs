//! Derivatives of the cost, by differences whose steps follow its curvature.
//!
//! Steps are measured in conditional standard errors, so nothing depends on the parameters' units.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::objective::{Objective, Point};

/// Past this, a logarithmic axis is no longer straight, however level the cost is.
const LONGEST_LOGARITHMIC_STEP: f64 = 0.1;
/// Enough for a first guess of a step that is wrong by a factor of 1e15.
const MOST_TRIES: usize = 12;

#[derive(Clone)]
pub(crate) struct Derivatives {
    pub gradient: DVector<f64>,
    /// The Hessian, or a positive semidefinite stand-in for it.
    pub curvature: DMatrix<f64>,
    /// For each axis, the derivatives of the rows' terms. It is empty unless there are rows to spare.
    pub scores: Vec<Vec<f64>>,
    /// The steps that were taken.
    pub steps: Vec<f64>,
    /// A guess of each axis's conditional standard error, from which the next steps are set.
    pub scales: Vec<f64>,
}

/// The cost beside a point along one axis.
struct Difference {
    step: f64,
    scale: f64,
    slope: f64,
    /// The second difference, if both sides were taken.
    bend: f64,
    /// The cost's rise a step above.
    rise: f64,
    scores: Vec<f64>,
}

pub(super) fn first_scales(objective: &Objective<'_>, here: &Point) -> Vec<f64> {
    let along = objective.space.axes.iter().zip(&here.position);
    let scales = along.map(|(axis, at)| match axis.is_bounded() || *at == 0.0 {
        true => 0.1,
        false => 0.1 * at.abs(),
    });
    scales.collect()
}

/// Whether the rows' scores are enough to estimate the curvature.
fn has_spare_rows(here: &Point) -> bool {
    let rows = here.pass.terms.iter().filter(|term| **term != 0.0);
    rows.count() > here.position.len() + 1
}

/// The gradient in one pass an axis, with the scores' outer product for the curvature, as Berndt, Hall,
/// Hall and Hausman do. Near the maximum of a right model, that is the Fisher information.
///
/// Without rows to spare it takes two passes an axis, for the Hessian's diagonal. `None` means that the
/// model fails however near to `here`.
pub(super) fn gradient(
    objective: &Objective<'_>,
    here: &Point,
    scales: &[f64],
) -> Option<Derivatives> {
    let has_rows = has_spare_rows(here);
    let along = |axis| match has_rows {
        true => one_sided(objective, here, axis, scales[axis]),
        false => two_sided(objective, here, axis, scales[axis]),
    };
    let along: Vec<Difference> = (0..scales.len())
        .into_par_iter()
        .map(along)
        .collect::<Option<_>>()?;
    let mut found = assemble(here, &along);
    found.curvature = match has_rows {
        true => outer_product(&found.scores),
        false => found.curvature.abs(),
    };
    for axis in (0..scales.len()).filter(|_| has_rows) {
        let (at, step) = (here.position[axis], along[axis].scale.min(1.0) * 1e-2);
        let prior = |by| objective.space.log_prior(axis, at + by);
        let bend = 2.0 * prior(0.0) - prior(step) - prior(-step);
        if bend.is_finite() {
            found.curvature[(axis, axis)] += bend.max(0.0) / (step * step);
        }
    }
    Some(found)
}

/// The scores' covariance times their number. Far from the maximum their mean would swamp it, so only a
/// trace of that is kept, for rows that all agree.
fn outer_product(scores: &[Vec<f64>]) -> DMatrix<f64> {
    let (count, rows) = (scores.len(), scores[0].len());
    let matrix = DMatrix::from_iterator(rows, count, scores.iter().flatten().copied());
    let sums = matrix.row_sum();
    matrix.tr_mul(&matrix) - sums.tr_mul(&sums) * (0.999 / rows as f64)
}

/// The gradient and the Hessian. Axes outside `coupled` get no cross terms.
///
/// It takes n(n + 3)/2 passes, and n(n − 1)/2 more for second-order cross terms where passes are cheap
/// or the estimates are so correlated that the inverse would magnify the error.
pub(super) fn hessian(
    objective: &Objective<'_>,
    here: &Point,
    scales: &[f64],
    coupled: &[usize],
) -> Option<Derivatives> {
    let along: Vec<Difference> = (0..scales.len())
        .into_par_iter()
        .map(|axis| two_sided(objective, here, axis, scales[axis]))
        .collect::<Option<_>>()?;
    let mut found = assemble(here, &along);
    let pairs = (0..coupled.len()).flat_map(|i| (0..i).map(move |j| (coupled[i], coupled[j])));
    let pairs: Vec<(usize, usize)> = pairs.collect();
    let crosses = |sign: f64| -> Vec<Option<f64>> {
        let cross = |&(i, j): &(usize, usize)| {
            let (first, second) = (&along[i], &along[j]);
            let rise = |it: &Difference| {
                if sign > 0.0 {
                    it.rise
                } else {
                    it.bend - it.rise
                }
            };
            let corner = objective.beside(here, &[(i, sign * first.step), (j, sign * second.step)]);
            let excess = corner?.cost - here.cost - rise(first) - rise(second);
            Some(excess / (first.step * second.step))
        };
        pairs.par_iter().map(cross).collect()
    };
    let fill = |hessian: &mut DMatrix<f64>, above: &[Option<f64>], below: &[Option<f64>]| {
        for ((&(i, j), above), below) in pairs.iter().zip(above).zip(below) {
            let both = above.zip(*below).map(|(a, b)| 0.5 * (a + b));
            let cross = both.or(*above).or(*below).unwrap_or(0.0);
            (hessian[(i, j)], hessian[(j, i)]) = (cross, cross);
        }
    };
    let above = crosses(1.0);
    fill(&mut found.curvature, &above, &above);
    let inner = (found.curvature.select_rows(coupled)).select_columns(coupled);
    let least = (!pairs.is_empty()).then(|| decompose(unit_diagonal(&inner)).eigenvalues.min());
    // A one-sided cross term is off by the step times the skewness, which is about 1/√rows.
    let skewness = (here.pass.terms.len().max(1) as f64).sqrt().recip();
    let is_sensitive = least.is_some_and(|it| it < 20.0 * two_sided_length(here) * skewness);
    let is_cheap = here.is_cheap() && pairs.len() <= 10;
    if is_cheap || is_sensitive || above.contains(&None) {
        fill(&mut found.curvature, &above, &crosses(-1.0));
    }
    Some(found)
}

fn assemble(here: &Point, along: &[Difference]) -> Derivatives {
    let each = |part: fn(&Difference) -> f64| along.iter().map(part).collect::<Vec<f64>>();
    let scores = along.iter().filter(|_| has_spare_rows(here));
    Derivatives {
        gradient: each(|it| it.slope).into(),
        curvature: DMatrix::from_diagonal(&each(|it| it.bend / it.step.powi(2)).into()),
        scores: scores.map(|it| it.scores.clone()).collect(),
        steps: each(|it| it.step),
        scales: each(|it| it.scale),
    }
}

/// The step, in standard errors, that balances noise against the third derivative.
fn two_sided_length(here: &Point) -> f64 {
    5.0 * here.noise().cbrt()
}

fn scores(from: &Point, to: &Point, step: f64) -> Vec<f64> {
    let pairs = from.pass.terms.iter().zip(&to.pass.terms);
    pairs.map(|(from, to)| (to - from) / step).collect()
}

fn one_sided(
    objective: &Objective<'_>,
    here: &Point,
    axis: usize,
    scale: f64,
) -> Option<Difference> {
    // This balances noise against the curvature.
    let length = 2.0 * here.noise().sqrt();
    let measure = |step: f64| {
        let side = |step| Some((step, objective.beside(here, &[(axis, step)])?));
        let (signed, there) = side(step).or_else(|| side(-step))?;
        let (scores, rise) = (scores(here, &there, signed), there.cost - here.cost);
        let prior = |by| objective.space.log_prior(axis, here.position[axis] + by);
        let information: f64 = scores.iter().map(|score| score * score).sum();
        let scale = (information.sqrt() + (prior(signed) - prior(0.0)).abs() / step).recip();
        // The bend that the scores foretell is taken out of the slope.
        let mean = scores.iter().sum::<f64>() / scores.len() as f64;
        let spread = information - mean * mean * scores.len() as f64;
        Some(Difference {
            step,
            scale,
            slope: rise / signed - 0.5 * spread * signed,
            bend: 0.0,
            rise,
            scores,
        })
    };
    calibrated(objective, here, axis, (scale, length), 20.0, measure)
}

fn two_sided(
    objective: &Objective<'_>,
    here: &Point,
    axis: usize,
    scale: f64,
) -> Option<Difference> {
    let measure = |step: f64| {
        let side = |by| objective.beside(here, &[(axis, by)]);
        let (above, below) = rayon::join(|| side(step), || side(-step));
        let (above, below) = above.zip(below)?;
        let bend = above.cost + below.cost - 2.0 * here.cost;
        Some(Difference {
            step,
            scale: step / bend.abs().sqrt(),
            slope: (above.cost - below.cost) / (2.0 * step),
            bend,
            rise: above.cost - here.cost,
            scores: scores(&below, &above, 2.0 * step),
        })
    };
    let length = two_sided_length(here);
    calibrated(objective, here, axis, (scale, length), 4.0, measure)
}

/// Repeats `measure` until its step is `length` times the scale that it finds, within a factor `leeway`.
fn calibrated(
    objective: &Objective<'_>,
    here: &Point,
    axis: usize,
    (scale, length): (f64, f64),
    leeway: f64,
    measure: impl Fn(f64) -> Option<Difference>,
) -> Option<Difference> {
    let at = here.position[axis];
    let mut longest = match objective.space.axes[axis].is_bounded() {
        true => LONGEST_LOGARITHMIC_STEP,
        false => 1e9 * (1.0 + at.abs()),
    };
    let (mut step, mut outcome) = (longest.min(scale * length), None);
    for _ in 0..MOST_TRIES {
        // A step that the sum rounds exactly.
        step = (at + step.max(4.0 * f64::EPSILON * at.abs()).max(1e-150)) - at;
        let Some(mut difference) = measure(step) else {
            longest = step / 16.0;
            step = longest;
            continue;
        };
        let wanted = difference.scale * length;
        // Where the cost is flatter than a parabola, a step that was once too long bounds the rest.
        if wanted < step {
            longest = step / 2.0;
        }
        let next = wanted.clamp(1e-3 * step, 100.0 * step).min(longest);
        difference.scale = next / length;
        outcome = Some(difference);
        if (1.0 / leeway..leeway).contains(&(next / step)) {
            break;
        }
        step = next;
    }
    outcome
}

/// The matrix with its rows and columns scaled so that its diagonal holds only ±1 and 0.
pub(crate) fn unit_diagonal(matrix: &DMatrix<f64>) -> DMatrix<f64> {
    let size = |i: usize| matrix[(i, i)].abs().sqrt().max(1e-150);
    matrix.map_with_location(|i, j, value| value / size(i) / size(j))
}

/// The eigenvectors of a symmetric matrix, or of the identity if it is not finite.
pub(crate) fn decompose(matrix: DMatrix<f64>) -> nalgebra::SymmetricEigen<f64, nalgebra::Dyn> {
    match matrix.iter().all(|value| value.abs() < 1e150) {
        true => matrix.symmetric_eigen(),
        false => DMatrix::identity(matrix.nrows(), matrix.ncols()).symmetric_eigen(),
    }
}
