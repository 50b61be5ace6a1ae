use particle::Resampling::{self, Multinomial, Residual, Stratified, Systematic};
use rand::RngExt;

const SCHEMES: [Resampling; 4] = [Systematic, Stratified, Residual, Multinomial];

#[test]
fn every_scheme_is_unbiased_and_keeps_its_own_bounds() {
    const DRAWS: u32 = 2000;
    let rng = &mut sde_sim::stream(1, &[]);
    for (scheme, len) in SCHEMES
        .into_iter()
        .flat_map(|scheme| [1, 2, 7, 40].map(|len| (scheme, len)))
    {
        let mut weights: Vec<f64> = (0..len)
            .map(|_| rng.random_range(-0.5..1.0_f64).max(0.0).powi(2))
            .collect();
        weights[len / 3] = 0.7;
        let total: f64 = weights.iter().sum();
        let expected: Vec<f64> = weights
            .iter()
            .map(|weight| weight / total * len as f64)
            .collect();
        let mut excess = vec![0.0; len];
        for _ in 0..DRAWS {
            let parents = scheme.parents(&weights, rng).unwrap();
            assert!(
                parents.len() == len
                    && parents.is_sorted()
                    && parents.iter().all(|&parent| weights[parent] > 0.0)
            );
            for (index, expected) in expected.iter().enumerate() {
                let gap =
                    parents.iter().filter(|&&parent| parent == index).count() as f64 - expected;
                excess[index] += gap;
                assert!(match scheme {
                    Systematic => gap.abs() < 1.0,
                    Stratified => gap.abs() < 2.0,
                    Residual => gap > -1.0,
                    _ => true,
                });
            }
        }
        for (excess, expected) in excess.iter().zip(&expected) {
            assert!(
                excess.abs() <= 4.5 * (expected * f64::from(DRAWS)).sqrt(),
                "{scheme:?}"
            );
        }
    }
}

#[test]
fn bad_weights_are_refused() {
    for weights in [
        &[][..],
        &[0.0],
        &[2.0, -1.0],
        &[1.0, f64::NAN],
        &[f64::INFINITY],
    ] {
        assert!(
            Systematic
                .parents(weights, &mut sde_sim::stream(1, &[]))
                .is_err(),
            "{weights:?}"
        );
    }
}
