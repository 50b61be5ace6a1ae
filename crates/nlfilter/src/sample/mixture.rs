//! Mixtures of multivariate Student t laws, as proposals.

use nalgebra::{DMatrix, DVector};
use rand::RngExt;
use rand_distr::{ChiSquared, StandardNormal};
use state_space::Generator;

/// The degrees of freedom of the parts that follow the posterior's shape, at the least.
const BODY_FREEDOM: f64 = 10.0;

/// A wide part with heavy tails bounds the weights where the others fall short: its share, its width in
/// theirs, and its degrees of freedom.
const DEFENCE: (f64, f64, f64) = (0.06, 1.6, 3.0);

const EM_ITERATIONS: usize = 12;

#[derive(Clone)]
pub(super) struct StudentT {
    pub centre: DVector<f64>,
    /// The lower Cholesky factor of the scale matrix.
    pub factor: DMatrix<f64>,
    pub freedom: f64,
    log_constant: f64,
}

impl StudentT {
    fn new(centre: DVector<f64>, factor: DMatrix<f64>, freedom: f64) -> Self {
        let half = 0.5 * centre.len() as f64;
        let gammas = libm::lgamma(0.5 * freedom + half) - libm::lgamma(0.5 * freedom);
        let volume = factor.diagonal().map(f64::ln).sum();
        Self {
            log_constant: gammas - half * (freedom * std::f64::consts::PI).ln() - volume,
            centre,
            factor,
            freedom,
        }
    }

    /// A law with this scale matrix, if that is positive definite.
    pub(super) fn with_scale(centre: DVector<f64>, scale: DMatrix<f64>) -> Option<Self> {
        // The radius of a t law varies the more with the dimension, which a Gaussian posterior's does not.
        let freedom = BODY_FREEDOM.max(3.0 * centre.len() as f64);
        Some(Self::new(centre, scale.cholesky()?.unpack(), freedom))
    }

    fn scale(&self) -> DMatrix<f64> {
        &self.factor * self.factor.transpose()
    }

    /// The squared Mahalanobis distance from the centre.
    pub(super) fn distance(&self, at: &DVector<f64>) -> f64 {
        let (size, factor) = (at.len(), self.factor.as_slice());
        let mut rest: Vec<f64> = at.iter().zip(&self.centre).map(|(a, b)| a - b).collect();
        let mut sum = 0.0;
        for (axis, column) in factor.chunks_exact(size).enumerate() {
            let white = rest[axis] / column[axis];
            (axis + 1..size).for_each(|row| rest[row] -= white * column[row]);
            sum += white * white;
        }
        sum
    }

    fn log_density_at(&self, distance: f64) -> f64 {
        let power = 0.5 * (self.freedom + self.centre.len() as f64);
        self.log_constant - power * (distance / self.freedom).ln_1p()
    }

    pub(super) fn log_density(&self, at: &DVector<f64>) -> f64 {
        self.log_density_at(self.distance(at))
    }

    /// A normal vector with this scale matrix, divided by the root of a χ² draw over `spread`.
    pub(super) fn noise(&self, freedom: f64, spread: f64, rng: &mut Generator) -> DVector<f64> {
        let chi_squared = ChiSquared::new(freedom).map_or(freedom, |law| rng.sample(law));
        let normal = DVector::<f64>::from_fn(self.centre.len(), |_, _| rng.sample(StandardNormal));
        &self.factor * normal * (spread / chi_squared).sqrt()
    }
}

/// The logarithm of a sum of exponentials.
pub(super) fn log_sum(terms: impl Iterator<Item = f64> + Clone) -> f64 {
    match terms.clone().fold(f64::NEG_INFINITY, f64::max) {
        largest if largest.is_infinite() => largest,
        largest => largest + terms.map(|term| (term - largest).exp()).sum::<f64>().ln(),
    }
}

#[derive(Clone)]
pub(super) struct Mixture {
    /// Shares that sum to 1, with their laws.
    body: Vec<(f64, StudentT)>,
    /// One law with the whole body's mean and spread.
    pub overall: StudentT,
    defence: StudentT,
}

impl Mixture {
    /// `body` holds weights of any sum.
    pub(super) fn new(mut body: Vec<(f64, StudentT)>) -> Option<Self> {
        let total: f64 = body.iter().map(|(weight, _)| weight).sum();
        body.iter_mut().for_each(|(weight, _)| *weight /= total);
        let size = body.first()?.1.centre.len();
        let centre = (body.iter()).fold(DVector::zeros(size), |sum, (share, law)| {
            sum + &law.centre * *share
        });
        let scale = body
            .iter()
            .fold(DMatrix::zeros(size, size), |sum, (share, law)| {
                let offset = &law.centre - &centre;
                sum + (law.scale() + &offset * offset.transpose()) * *share
            });
        let overall = StudentT::with_scale(centre, scale)?;
        let defence = StudentT::new(
            overall.centre.clone(),
            &overall.factor * DEFENCE.1,
            DEFENCE.2,
        );
        Some(Self {
            body,
            overall,
            defence,
        })
    }

    fn parts(&self) -> impl Iterator<Item = (f64, &StudentT)> {
        let body = (self.body.iter()).map(|(share, law)| (share * (1.0 - DEFENCE.0), law));
        body.chain([(DEFENCE.0, &self.defence)])
    }

    pub(super) fn log_density(&self, at: &DVector<f64>) -> f64 {
        let terms: Vec<f64> = self
            .parts()
            .map(|(share, law)| share.ln() + law.log_density(at))
            .collect();
        log_sum(terms.into_iter())
    }

    pub(super) fn draw(&self, rng: &mut Generator) -> DVector<f64> {
        let mut left: f64 = rng.random();
        let chosen = self.parts().find(|(share, _)| {
            left -= share;
            left < 0.0
        });
        let law = chosen.map_or(&self.defence, |(_, law)| law);
        &law.centre + law.noise(law.freedom, law.freedom, rng)
    }

    /// The mixture fitted by expectation maximisation to points whose weights sum to 1, and which are worth
    /// `size` independent ones. It gains a part if they can determine one more.
    pub(super) fn refitted(&self, points: &[(f64, &DVector<f64>)], size: f64) -> Self {
        let dimension = self.overall.centre.len() as f64;
        let unknowns = 0.5 * (dimension + 1.0) * (dimension + 2.0);
        let mut body = self.body.clone();
        if body.len() < 5 && size > 6.0 * unknowns * (body.len() + 1) as f64 {
            // The new part starts where the proposal falls furthest short of the weight.
            let heaviest = points.iter().max_by(|a, b| a.0.total_cmp(&b.0));
            let centre = heaviest.map(|(_, at)| at.lerp(&self.overall.centre, 0.4));
            body.extend(
                centre.and_then(|it| Some((0.15, StudentT::with_scale(it, self.overall.scale())?))),
            );
        }
        let anchors: Vec<DMatrix<f64>> = body.iter().map(|(_, law)| law.scale()).collect();
        for _ in 0..EM_ITERATIONS {
            let distances = |(_, at): &(f64, &DVector<f64>)| {
                let distances: Vec<f64> = body.iter().map(|(_, law)| law.distance(at)).collect();
                let terms = body
                    .iter()
                    .zip(&distances)
                    .map(|((share, law), &it)| share.ln() + law.log_density_at(it));
                (log_sum(terms), distances)
            };
            let distances: Vec<_> = points.iter().map(distances).collect();
            for (part, (share, law)) in body.iter_mut().enumerate() {
                let (mut mass, mut pull, mut shift) = (0.0, 0.0, &law.centre * 0.0);
                let mut scatter = &anchors[part] * 0.0;
                for ((weight, at), (whole, distances)) in points.iter().zip(&distances) {
                    let own =
                        weight * (share.ln() + law.log_density_at(distances[part]) - whole).exp();
                    // Far points count for less in a t law.
                    let robust = own * (law.freedom + dimension) / (law.freedom + distances[part]);
                    let offset = *at - &law.centre;
                    (mass, pull) = (mass + own, pull + robust);
                    shift.axpy(robust, &offset, 1.0);
                    scatter.ger(robust, &offset, &offset, 1.0);
                }
                // The part as it was counts as some points, so that a few cannot collapse it.
                let prior = (2.0 + 0.5 * unknowns) / size;
                shift /= pull + 2.0 / size;
                scatter.ger(-pull, &shift, &shift, 1.0);
                let scale = (scatter + &anchors[part] * prior) / (mass + prior);
                if let Some(fitted) = StudentT::with_scale(&law.centre + shift, scale) {
                    (*share, *law) = (mass.max(0.01), fitted);
                }
            }
        }
        Self::new(body).unwrap_or_else(|| self.clone())
    }
}
