//! One prediction and update of a four-state tracker, here and in two other crates; and whole steps of
//! the filters over models.

use std::hint::black_box;
use std::ops::Not;

use criterion::{Criterion, criterion_group, criterion_main};
use kalman::matrix::{MatrixFilter, Observation, Transition};
use kalman::nalgebra::{Matrix2, Matrix2x4, Matrix4, Matrix4x2, U2, U4, Vector2, Vector4};
use kalman::{
    CubatureFilter, ExtendedFilter, Filter, GaussHermiteFilter, KalmanFilter, UnscentedFilter,
};
use model_file::ModelFile;
use state_space::{Row, Series};

/// Constant velocity in the plane, with both positions observed.
struct Tracker {
    f: Matrix4<f64>,
    f_transposed: Matrix4<f64>,
    q: Matrix4<f64>,
    h: Matrix2x4<f64>,
    h_transposed: Matrix4x2<f64>,
    r: Matrix2<f64>,
}

impl Tracker {
    /// No filter may specialise on the values.
    fn new() -> Self {
        let blocks = |block: Matrix2<f64>| block.kronecker(&Matrix2::identity());
        let (f, h) = (
            blocks(Matrix2::new(1.0, 1.0, 0.0, 1.0)),
            Matrix2x4::identity(),
        );
        black_box(Self {
            f,
            f_transposed: f.transpose(),
            q: blocks(Matrix2::new(0.1, 0.15, 0.15, 0.3)),
            h,
            h_transposed: h.transpose(),
            r: Matrix2::identity() * 4.0,
        })
    }

    /// Each stepper takes an observation and returns the first mean.
    fn ours<const SQUARE_ROOT: bool>(&self) -> impl FnMut([f64; 2]) -> f64 {
        let transition = Transition::new(self.f, self.q).unwrap();
        let observation = Observation::new(self.h, self.r).unwrap();
        let mut filter = MatrixFilter::<U4, SQUARE_ROOT>::new(Vector4::zeros(), self.q).unwrap();
        move |values| {
            filter.predict(&transition).unwrap();
            filter.update(&observation, &values.into()).unwrap();
            filter.mean()[0]
        }
    }

    fn kfilter(&self) -> impl FnMut([f64; 2]) -> f64 {
        use kfilter::KalmanPredict;
        // It has its own version of nalgebra, so matrices pass as arrays.
        let (f, q, h, r) = (self.f.data.0, self.q.data.0, self.h.data.0, self.r.data.0);
        let mut filter = kfilter::Kalman1MLinearNoInput::<f64, 4, 2>::new(
            f.into(),
            q.into(),
            h.into(),
            r.into(),
            [0.0; 4].into(),
        );
        move |values| {
            filter.predict().unwrap();
            filter.update(values.into()).unwrap()[0]
        }
    }

    fn adskalman(&self, method: adskalman::CovarianceUpdateMethod) -> impl FnMut([f64; 2]) -> f64 {
        let filter = adskalman::KalmanFilterNoControl::new(self, self);
        let mut belief = adskalman::StateAndCovariance::new(Vector4::zeros(), self.q);
        move |values| {
            belief = filter
                .step_with_options(&belief, &Vector2::from(values), method)
                .unwrap();
            belief.state()[0]
        }
    }
}

impl adskalman::TransitionModelLinearNoControl<f64, U4> for Tracker {
    fn F(&self) -> &Matrix4<f64> {
        &self.f
    }
    fn FT(&self) -> &Matrix4<f64> {
        &self.f_transposed
    }
    fn Q(&self) -> &Matrix4<f64> {
        &self.q
    }
}

impl adskalman::ObservationModel<f64, U4, U2> for Tracker {
    fn H(&self) -> &Matrix2x4<f64> {
        &self.h
    }
    fn HT(&self) -> &Matrix4x2<f64> {
        &self.h_transposed
    }
    fn R(&self) -> &Matrix2<f64> {
        &self.r
    }
}

fn four_states(criterion: &mut Criterion) {
    use adskalman::CovarianceUpdateMethod::{JosephForm, OptimalKalmanForcedSymmetric};
    let tracker = Tracker::new();
    let path: [[f64; 2]; 64] = std::array::from_fn(|row| [(row as f64).sin(), (row as f64).cos()]);
    let expected = path.map(tracker.ours::<true>());
    let mut group = criterion.benchmark_group("four states");
    let mut time = |name: &str, step: &mut dyn FnMut([f64; 2]) -> f64| {
        for (values, expected) in path.iter().zip(expected) {
            assert!((step(*values) - expected).abs() < 1e-9, "{name} disagrees");
        }
        let mut rows = path.iter().cycle();
        group.bench_function(name, |bencher| bencher.iter(|| step(*rows.next().unwrap())));
    };
    time("covariance", &mut tracker.ours::<false>());
    time("square root", &mut tracker.ours::<true>());
    time("kfilter", &mut tracker.kfilter());
    time("adskalman", &mut tracker.adskalman(JosephForm));
    time(
        "adskalman, short form",
        &mut tracker.adskalman(OptimalKalmanForcedSymmetric),
    );
}

/// A model in which every state and every observation depends on every state.
fn dense(n: usize) -> ModelFile {
    let lines = |name: char, scale: f64| -> String {
        let term = |i: usize, j: usize| {
            format!(
                "({:.6})*x{j}",
                scale * ((1 + i * j * j + 3 * i + j) as f64).sin()
            )
        };
        let sum = |i| (0..n).map(|j| term(i, j)).collect::<Vec<_>>().join(" + ");
        (0..n)
            .map(|i| format!("{name}{i} = 'normal({}, 1)'\n", sum(i)))
            .collect()
    };
    let initial: String = (0..n).map(|i| format!("x{i} = 'normal(0, 1)'\n")).collect();
    let (transition, observation) = (lines('x', (n as f64).powf(-0.5)), lines('y', 1.0));
    format!("[initial]\n{initial}[transition]\n{transition}[observation]\n{observation}")
        .parse()
        .unwrap()
}

/// A trend and a season of 49 rows: 50 states, of which three have noise.
fn seasonal() -> ModelFile {
    let names: Vec<_> = (0..48).map(|i| format!("s{i}")).collect();
    let initial: String = names
        .iter()
        .map(|name| format!("{name} = 'normal(0, 1)'\n"))
        .collect();
    let shifts: String = names
        .windows(2)
        .map(|pair| format!("{} = '{}'\n", pair[1], pair[0]))
        .collect();
    let text = format!(
        "[initial]\nlevel = 'normal(0, 1)'\nslope = 'normal(0, 1)'\n{initial}[transition]
        level = 'normal(level + slope, 0.1)'\nslope = 'normal(slope, 0.01)'
        s0 = 'normal(-({}), 0.1)'\n{shifts}[observation]\ny = 'normal(level + s0, 1)'",
        names.join(" + ")
    );
    text.parse().unwrap()
}

/// One state with so many sensors.
fn watched(sensors: usize) -> ModelFile {
    let lines: String = (0..sensors)
        .map(|i| format!("y{i} = 'normal(x, 1)'\n"))
        .collect();
    let text = format!(
        "initial.x = 'normal(0, 1)'\ntransition.x = 'normal(x, 1)'\n[observation]\n{lines}"
    );
    text.parse().unwrap()
}

fn models(criterion: &mut Criterion) {
    let pendulum: ModelFile = "[initial]\na = 'normal(0.5, 0.4)'\nr = 'normal(0, 0.4)'
        [transition]\na = 'normal(0.9*a + 0.4*r, 0.25)'\nr = 'normal(0.7*r - 0.5*sin(a), 0.3)'
        [observation]\ny = 'normal(sin(a), 0.3)'"
        .parse()
        .unwrap();
    let mut group = criterion.benchmark_group("model file");
    let mut time = |name: &str, observations: usize, filter: &mut dyn Filter| {
        let values = vec![Some(0.3); observations];
        group.bench_function(name, |bencher| {
            bencher.iter(|| filter.step(&Row::new(1, &values)).unwrap().log_likelihood());
        });
    };
    for n in [1, 4, 10, 50] {
        time(
            &format!("kalman, {n} dense"),
            n,
            &mut KalmanFilter::new(dense(n)).unwrap(),
        );
    }
    time(
        "kalman, 50 seasonal",
        1,
        &mut KalmanFilter::new(seasonal()).unwrap(),
    );
    time(
        "kalman, 10,000 sensors",
        10_000,
        &mut KalmanFilter::new(watched(10_000)).unwrap(),
    );
    time("ekf", 1, &mut ExtendedFilter::new(&pendulum).unwrap());
    time("ukf", 1, &mut UnscentedFilter::new(&pendulum).unwrap());
    time("ckf", 1, &mut CubatureFilter::new(&pendulum).unwrap());
    time("ghkf", 1, &mut GaussHermiteFilter::new(&pendulum).unwrap());
}

/// A pass over 500 rows, as a fit makes. Gaps keep the covariance from settling.
fn likelihoods(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("500 log-likelihoods");
    for (name, model, sensors, gap) in [
        ("10 dense", dense(10), 10, usize::MAX),
        ("10 dense, with gaps", dense(10), 10, 17),
        ("50 seasonal", seasonal(), 1, usize::MAX),
    ] {
        let mut series = Series::new();
        for index in 0..500 {
            let value = |at: usize| {
                (1 + index * sensors + at)
                    .is_multiple_of(gap)
                    .not()
                    .then_some(0.3)
            };
            series.push(&Row::new(index, &Vec::from_iter((0..sensors).map(value))));
        }
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                KalmanFilter::new(&model)
                    .unwrap()
                    .log_likelihoods(&series)
                    .unwrap()
            });
        });
    }
}

criterion_group!(benches, four_states, models, likelihoods);
criterion_main!(benches);
