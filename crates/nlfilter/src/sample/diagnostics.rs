//! How much a set of draws is worth.

pub(super) fn mean_and_variance(weights: &[f64], values: &[f64]) -> (f64, f64) {
    let pairs = || {
        weights
            .iter()
            .zip(values)
            .filter(|(weight, _)| **weight > 0.0)
    };
    let mean: f64 = pairs().map(|(weight, value)| weight * value).sum();
    (
        mean,
        pairs()
            .map(|(weight, value)| weight * (value - mean).powi(2))
            .sum(),
    )
}

/// The number of independent draws that would give the mean of `values` as precisely, or Kish's effective
/// size of the weights, which sum to 1, if that is smaller.
pub(super) fn weighted_size(weights: &[f64], values: &[f64]) -> f64 {
    let (mean, variance) = mean_and_variance(weights, values);
    let pairs = weights
        .iter()
        .zip(values)
        .filter(|(weight, _)| **weight > 0.0);
    let noise: f64 = pairs
        .map(|(weight, value)| (weight * (value - mean)).powi(2))
        .sum();
    (weights.iter().map(|it| it * it).sum::<f64>().recip()).min(variance / noise)
}

/// The shape of the generalised Pareto law of the largest weights, by Zhang and Stephens's estimator.
/// Above 0.5 their variance is infinite.
pub(super) fn pareto_shape(weights: &[f64]) -> f64 {
    let mut sorted = weights.to_vec();
    sorted.sort_by(f64::total_cmp);
    let count = (sorted.len() / 5).min(3 * sorted.len().isqrt());
    let (rest, tail) = sorted.split_at(sorted.len() - count);
    let excesses: Vec<f64> = tail.iter().map(|it| it - rest[rest.len() - 1]).collect();
    let shape =
        |rate: f64| excesses.iter().map(|it| (-rate * it).ln_1p()).sum::<f64>() / count as f64;
    let grid = 30 + count.isqrt();
    let rate = |node: usize| {
        let offset = 1.0 - (grid as f64 / (node as f64 + 0.5)).sqrt();
        excesses[count - 1].recip() + offset / (3.0 * excesses[count / 4])
    };
    let profile = |rate: f64| count as f64 * ((-rate / shape(rate)).ln() - shape(rate) - 1.0);
    let profiles: Vec<f64> = (0..grid).map(|node| profile(rate(node))).collect();
    let whole = super::mixture::log_sum(profiles.iter().copied());
    shape(
        (0..grid)
            .map(|node| rate(node) * (profiles[node] - whole).exp())
            .sum(),
    )
}

/// The effective size and the split R̂ of the ranks of `values`, which hold so many chains one after
/// another. Autocorrelations are summed by Geyer's initial monotone sequence.
pub(super) fn mixing(values: &[f64], chains: usize) -> (f64, f64) {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = |value: &f64| sorted.partition_point(|it| it < value) as f64;
    let ranks: Vec<f64> = values.iter().map(rank).collect();
    let length = values.len() / chains / 2;
    let halves =
        (ranks.chunks(values.len() / chains)).flat_map(|chain| chain.chunks_exact(length).take(2));
    let halves: Vec<(&[f64], f64)> = halves
        .map(|it| (it, it.iter().sum::<f64>() / length as f64))
        .collect();
    let (count, total) = (halves.len() as f64, (halves.len() * length) as f64);
    let autocovariance = |lag: usize| {
        let own = |(half, mean): &(&[f64], f64)| -> f64 {
            half.iter()
                .zip(&half[lag..])
                .map(|(a, b)| (a - mean) * (b - mean))
                .sum()
        };
        halves.iter().map(own).sum::<f64>() / total
    };
    let centre = halves.iter().map(|it| it.1).sum::<f64>() / count;
    let between = halves.iter().map(|it| (it.1 - centre).powi(2)).sum::<f64>() / (count - 1.0);
    let within = autocovariance(0);
    if within == 0.0 {
        return (1.0, f64::INFINITY);
    }
    let correlation = |lag| (between + autocovariance(lag)) / (between + within);
    let (mut time, mut last) = (-1.0, f64::MAX);
    for lag in (0..length - 1).step_by(2) {
        last = last.min(correlation(lag) + correlation(lag + 1));
        if last <= 0.0 {
            break;
        }
        time += 2.0 * last;
    }
    (total / time.max(1.0), (1.0 + between / within).sqrt())
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn the_shape_of_a_pareto_tail_is_found() {
        for shape in [0.2, 0.9] {
            let quantile = |rank: i32| ((f64::from(rank) + 0.5) / 4000.0).powf(-shape);
            let found = pareto_shape(&(0..4000).map(quantile).collect::<Vec<_>>());
            assert!((found - shape).abs() < 0.05, "{found}");
        }
    }

    #[test]
    fn chains_are_worth_what_their_autocorrelation_says() {
        // A chain that stays put with probability 0.8 has an autocorrelation time of 9.
        let (rng, mut value) = (&mut sde_sim::stream(1, &[]), 0.5);
        let step = |_| {
            value = if rng.random_bool(0.8) {
                value
            } else {
                rng.random()
            };
            value
        };
        let mut values: Vec<f64> = (0..18_000).map(step).collect();
        let (size, ratio) = mixing(&values, 4);
        assert!(
            (size / 2000.0 - 1.0).abs() < 0.2 && ratio < 1.01,
            "{size} {ratio}"
        );
        values[..4500].iter_mut().for_each(|it| *it += 0.5);
        let (size, ratio) = mixing(&values, 4);
        assert!(size < 50.0 && ratio > 1.1, "{size} {ratio}");
    }
}
