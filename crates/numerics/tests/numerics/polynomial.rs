use numerics::polynomial::real_roots;

const ALL: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];

#[test]
fn simple_double_and_distant_roots_are_found() {
    let planted = [-1e6, -0.3, -0.3, 0.0, 2.0];
    let mut coefficients = vec![1.0, 0.0, 1.0];
    for root in planted {
        coefficients.insert(0, 0.0);
        for power in 0..coefficients.len() - 1 {
            coefficients[power] -= root * coefficients[power + 1];
        }
    }
    let found = real_roots(&coefficients, ALL[0], ALL[1]);
    assert_eq!(found.len(), 4, "{found:?}");
    for (found, root) in found.iter().zip([-1e6, -0.3, 0.0, 2.0]) {
        assert!(
            (found - root).abs() <= 1e-12 * root.abs().max(1.0),
            "{found}"
        );
    }
    assert_eq!(real_roots(&coefficients, 1.0, 2.0).len(), 1);
}

#[test]
fn constants_and_complex_pairs_have_none() {
    for coefficients in [&[][..], &[0.0, 0.0], &[3.0], &[1e-9, 0.0, 1.0]] {
        assert!(real_roots(coefficients, ALL[0], ALL[1]).is_empty());
    }
    assert_eq!(real_roots(&[0.0, 0.0, 1.0], ALL[0], ALL[1]), [0.0]);
}
