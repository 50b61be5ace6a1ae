use numerics::normal;

use crate::{assert_near, assert_resumes, filter, run, total};

const LAGGED: &str = r#"initial.s = "categorical([0.5, 0.2, 0.3])"
    transition.s = "markov([[0.7, 0.2, 0.1], [0, 0.6, 0.4], [0.3, 0.3, 0.4]])"
    observation.y = "normal(pick(s, -1, 0, 2) + 0.5*lag(s, 1), pick(s, 1, 0.5, 2))""#;
const READINGS: [f64; 6] = [0.3, -1.2, 0.4, 2.5, 1.1, -0.2];

#[test]
fn three_regimes_and_a_lag_match_the_sum_over_every_path() {
    let (start, matrix) = (
        [0.5, 0.2, 0.3],
        [[0.7, 0.2, 0.1], [0.0, 0.6, 0.4], [0.3, 0.3, 0.4]],
    );
    let (mut sums, mut all) = ([[0.0; 3]; 6], 0.0);
    for number in 0..3_usize.pow(6) {
        let path: Vec<usize> = (0..6).map(|row| number / 3_usize.pow(row) % 3).collect();
        let factor = |(row, y): (usize, &f64)| {
            let (now, before) = (path[row], path[row.saturating_sub(1)]);
            let (mean, sd) = (
                [-1.0, 0.0, 2.0][now] + 0.5 * before as f64,
                [1.0, 0.5, 2.0][now],
            );
            normal::pdf((y - mean) / sd) / sd
                * if row == 0 {
                    start[now]
                } else {
                    matrix[before][now]
                }
        };
        let weight: f64 = READINGS.iter().enumerate().map(factor).product();
        path.iter()
            .enumerate()
            .for_each(|(row, &regime)| sums[row][regime] += weight);
        all += weight;
    }
    let [filtered, smoothed] = run(filter(LAGGED), &READINGS);
    assert_near(total(&filtered), all.ln(), 1e-12);
    for (estimate, sums) in smoothed.iter().zip(sums) {
        (0..3).for_each(|regime| {
            assert_near(estimate.probabilities(0)[regime], sums[regime] / all, 1e-12)
        });
    }
    assert_resumes(LAGGED, &READINGS);
}

#[test]
fn a_regime_that_fades_past_the_range_of_a_float_returns() {
    let text = r#"initial.s = "categorical([0.5, 0.5])"
        transition.s = "markov([[1, 0], [0, 1]])"
        observation.y = "normal(pick(s, -1, 1), 0.05)""#;
    let [filtered, smoothed] = run(filter(text), &[1.0, 1.0, -1.0, -1.0, -1.0]);
    assert_near(filtered[3].probabilities(0)[0], 0.5, 1e-9);
    assert_near(smoothed[0].probabilities(0)[0], 1.0, 1e-12);
}
