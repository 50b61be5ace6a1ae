use kalman_core::{Error, Innovation, Reading, covariance, dense, diffuse, sqrt};
use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

fn random(rng: &mut Xoshiro256PlusPlus, rows: usize, columns: usize) -> DMatrix<f64> {
    DMatrix::from_fn(rows, columns, |_, _| rng.random_range(-1.0..1.0))
}

fn by_row(matrix: &DMatrix<f64>) -> Vec<f64> {
    matrix.transpose().as_slice().to_vec()
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!(
            (found - expected).abs() < tolerance * (1.0 + expected.abs()),
            "{found} for {expected}"
        );
    }
}

fn textbook_update(
    m: &mut DVector<f64>,
    p: &mut DMatrix<f64>,
    h: &DVector<f64>,
    y: f64,
    r: f64,
) -> [f64; 2] {
    let (v, s) = (y - h.dot(m), h.dot(&(&*p * h)) + r);
    let gain = &*p * h / s;
    *m += &gain * v;
    *p -= &gain * gain.transpose() * s;
    [v, s]
}

#[test]
fn both_forms_follow_the_textbook() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    for (n, q) in (1..7).flat_map(|n| [(n, 1), (n, n), (n, n + 2)]) {
        let (start, f, b) = (random(rng, n, n), random(rng, n, n), random(rng, n, q));
        let (c, noise) = (random(rng, n, 1), &b * b.transpose());
        let (mut m, mut p) = (DVector::zeros(n), &start * start.transpose());
        let (mut means, mut plain, mut factor) =
            ([vec![0.0; n], vec![0.0; n]], by_row(&p), by_row(&start));
        let (work, mut squared) = (&mut vec![0.0; n * (n + q)], vec![0.0; n * n]);
        for r in [0.5, 0.0, 2.0, 0.01] {
            (m, p) = (&f * m + &c, &f * p * f.transpose() + &noise);
            covariance::predict(
                &mut means[0],
                &mut plain,
                &by_row(&f),
                c.as_slice(),
                noise.as_slice(),
                work,
            );
            sqrt::predict(
                &mut means[1],
                &mut factor,
                &by_row(&f),
                c.as_slice(),
                &by_row(&b),
                work,
            );
            let (h, y) = (random(rng, n, 1).column(0).into_owned(), rng.random());
            let expected = textbook_update(&mut m, &mut p, &h, y, r);
            let reading = Reading::new(h.as_slice(), y, r);
            for found in [
                covariance::observe(&mut means[0], &mut plain, reading, work).unwrap(),
                sqrt::observe(&mut means[1], &mut factor, reading, work).unwrap(),
            ] {
                assert_close(&[found.value, found.variance], &expected, 1e-9);
            }
            dense::square(&factor, n, &mut squared);
            for (mean, covariance) in means.iter().zip([&plain, &squared]) {
                assert_close(mean, m.as_slice(), 1e-9);
                assert_close(covariance, p.as_slice(), 1e-9);
            }
            assert!((0..n).all(|i| (i + 1..n).all(|j| factor[i * n + j] == 0.0)));
        }
    }
}

#[test]
fn both_forms_judge_exact_sensors_alike() {
    type Observe =
        fn(&mut [f64], &mut [f64], Reading<'_, f64>, &mut [f64]) -> Result<Innovation<f64>, Error>;
    for observe in [covariance::observe as Observe, sqrt::observe] {
        for (slope, value) in [([0.3, 0.7], 1.1), ([1.0, 0.0], 0.0), ([0.1, 0.0], -7e5)] {
            let (mut mean, mut spread, work) = ([5.1, -2.0], [3.0, 0.4, 0.4, 2.0], &mut [0.0; 2]);
            let first = observe(
                &mut mean,
                &mut spread,
                Reading::new(&slope, value, 0.0),
                work,
            );
            assert!(first.unwrap().variance > 0.0);
            let before = (mean, spread);
            let mut again = |value| {
                observe(
                    &mut mean,
                    &mut spread,
                    Reading::new(&slope, value, 0.0),
                    work,
                )
            };
            assert_eq!(again(value * (1.0 + 1e-10)).unwrap().log_density(), 0.0);
            assert_eq!(again(value + 0.01), Err(Error::ImpossibleObservation));
            assert!(matches!(again(f64::NAN), Err(Error::NotFinite { .. })));
            assert_eq!((mean, spread), before);
        }
    }
}

#[test]
fn the_square_root_form_keeps_a_sharp_sensor_beside_a_vague_start() {
    let (mut mean, mut factor) = ([0.0; 2], [1e10, 0.0, 0.0, 1e10]);
    for (slope, value) in [([1.0, 1.0], 3.0), ([1.0, -1.0], 1.0)] {
        sqrt::observe(
            &mut mean,
            &mut factor,
            Reading::new(&slope, value, 2e-12),
            &mut [0.0; 2],
        )
        .unwrap();
    }
    let mut covariance = [0.0; 4];
    dense::square(&factor, 2, &mut covariance);
    assert_close(&mean, &[2.0, 1.0], 1e-14);
    assert_close(
        &covariance.map(|value| value * 1e12),
        &[1.0, 0.0, 0.0, 1.0],
        1e-12,
    );
}

#[test]
fn a_diffuse_start_gives_least_squares() {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(2);
    let (n, count, noise) = (4, 9, 0.3);
    let (mut design, values) = (random(rng, count, n), random(rng, count, 1));
    // The second reading repeats the first's direction, and so fixes nothing.
    design.set_row(1, &(design.row(0) * 0.3));
    let (mut mean, mut p) = (vec![0.0; n], vec![0.0; n * n]);
    let (mut directions, mut total) = (by_row(&DMatrix::identity(n, n)), 0.0);
    let [cross, gain, work] = &mut [(); 3].map(|()| vec![0.0; n]);
    for (slope, &value) in by_row(&design).chunks(n).zip(&values) {
        total += if let Some(weight) = diffuse::resolve(&mut directions, slope, gain, work) {
            let variance = covariance::project(&p, slope, cross) + noise;
            let value = value - dense::dot(slope, &mean);
            covariance::correct_with_gain(
                &mut mean,
                &mut p,
                cross,
                gain,
                Innovation { value, variance },
            );
            -0.5 * (std::f64::consts::TAU * weight).ln()
        } else {
            covariance::observe(&mut mean, &mut p, Reading::new(slope, value, noise), cross)
                .unwrap()
                .log_density()
        };
    }
    let information = design.transpose() * &design / noise;
    let inverse = information.clone().try_inverse().unwrap();
    let fitted = &inverse * design.transpose() * &values / noise;
    let misfit = (&values - &design * &fitted).norm_squared() / noise;
    let expected = -0.5
        * (count as f64 * (std::f64::consts::TAU * noise).ln()
            + information.determinant().ln()
            + misfit);
    assert!(directions.iter().all(|&value| value == 0.0));
    assert_close(&mean, fitted.as_slice(), 1e-10);
    assert_close(&p, inverse.as_slice(), 1e-10);
    assert_close(&[total], &[expected], 1e-10);
}
