use super::*;
use hermite_filter::fixed::{SeparableFilter, SeparableKernel};
use numerics::Scalar;
use state_space::Row;

#[test]
fn coefficients_move_by_the_matrix() {
    let mut filter = FixedFilter::new(cubic_sensor())
        .unwrap()
        .with_terms(24)
        .unwrap();
    let rows = [
        Row::new(0, &[None]),
        Row::new(1, &[Some(3.0)]),
        Row::new(2, &[Some(-1.0)]),
    ];
    filter.step(&rows[0]).unwrap();
    assert_eq!(filter.coefficients(), None);
    let likelihood = filter.step(&rows[1]).unwrap().log_likelihood().exp();
    let (before, matrix) = (
        filter.coefficients().unwrap().to_vec(),
        filter.matrix(&rows[1], &rows[2]).unwrap(),
    );
    filter.step(&rows[2]).unwrap();
    for (j, after) in filter.coefficients().unwrap().iter().enumerate() {
        let product: f64 = before.iter().zip(&matrix).map(|(d, row)| d * row[j]).sum();
        assert!((product / likelihood - after).abs() < 1e-12);
    }
    let dense = Dense::new(&[]);
    let entry = dense.nodes.iter().zip(&dense.widths).map(|(&x, width)| {
        let a = x.clamp(-2.0, 2.0);
        width * normal::pdf(x) * (x.powi(3) - 3.0 * x) / 6_f64.sqrt()
            * normal::pdf(3.0 - a.powi(3))
            * a
            * a
            / 2_f64.sqrt()
    });
    assert!((matrix[3][2] - entry.sum::<f64>()).abs() < 1e-14);
}

/// The next state is N(−2, 1) or N(2, 1), the second with probability logistic(x).
#[derive(Clone)]
struct TwoRegimes(Vec<f64>);

impl SeparableKernel for TwoRegimes {
    fn terms(&self) -> usize {
        2
    }

    fn target_points(&self) -> &[f64] {
        &self.0
    }

    fn write_targets(&mut self, states: &[f64], terms: &mut [f64], hull: &mut [f64]) {
        for (i, x) in states.iter().enumerate() {
            (terms[i], terms[states.len() + i]) = (normal::pdf(x + 2.0), normal::pdf(x - 2.0));
            hull[i] = terms[i] + terms[states.len() + i];
        }
    }

    fn write_sources(&mut self, states: &[f64], terms: &mut [f64], tail: &mut [f64]) {
        for (i, x) in states.iter().enumerate() {
            (terms[i], terms[states.len() + i], tail[i]) = ((-x).logistic(), x.logistic(), 0.0);
        }
    }
}

#[test]
fn any_separable_kernel_will_do() {
    let model = moving(0.0)
        .observation("y", Law::Normal, (of_state(|[x]| x), 1.0))
        .build()
        .unwrap();
    let mut filter =
        SeparableFilter::from_kernel(model, TwoRegimes((-16..=16).map(f64::from).collect()))
            .unwrap();
    let grid: Vec<f64> = (-300..=300).map(|i| 0.05 * f64::from(i)).collect();
    let mut prior: Vec<f64> = grid.iter().map(|&x| normal::pdf(x)).collect();
    for (k, y) in [0.5, -1.0, 3.0, 0.2].into_iter().enumerate() {
        let integral = |f: fn(f64) -> f64| {
            grid.iter()
                .zip(&prior)
                .map(|(&x, p)| p * normal::pdf(y - x) * f(x))
                .sum::<f64>()
        };
        let (mean, upper) = (
            integral(|x| x) / integral(|_| 1.0),
            integral(f64::logistic) / integral(|_| 1.0),
        );
        let estimate = filter.step(&Row::new(k, &[Some(y)])).unwrap();
        assert!((estimate.mean()[0] - mean).abs() < 1e-14 && estimate.error(0).unwrap() < 1e-12);
        prior = grid
            .iter()
            .map(|x| (1.0 - upper) * normal::pdf(x + 2.0) + upper * normal::pdf(x - 2.0))
            .collect();
    }
}

#[test]
fn failures_and_predictions_leave_the_filter_as_it_was() {
    let window = of_state(|[x]| [x.tanh() - 1.0, x.tanh() + 1.0]);
    let model = moving(saturated(2.0, 1))
        .observation("y", Law::Uniform, window)
        .build()
        .unwrap();
    let series = Series::from_values([0.5, -0.2]);
    let mut filter = FixedFilter::new(&model).unwrap();
    let undisturbed = filter.run(&series).unwrap();
    filter.reset();
    filter.step(&series.row(0)).unwrap();
    let error = filter.step(&Row::new(1, &[Some(7.0)])).unwrap_err();
    assert_eq!(
        (error.kind(), error.row()),
        (&state_space::ErrorKind::ImpossibleObservation, Some(1))
    );
    let predicted = filter.predict(&series.row(1)).unwrap().estimate().clone();
    assert_eq!(
        filter.clone().step(&Row::new(1, &[None])).unwrap(),
        &predicted
    );
    assert_eq!(filter.step(&series.row(1)).unwrap(), &undisturbed[1]);
}
