use hermite_poly::GaussHermite;

#[test]
fn every_size_has_distinct_nodes_and_the_normal_moments() {
    for points in (1..130).chain([371, 1000, GaussHermite::MAX_POINTS]) {
        let rule = GaussHermite::new(points).unwrap();
        assert!(rule.nodes().windows(2).all(|pair| pair[1] - pair[0] > 0.01));
        let mut moment = 1.0;
        for k in 0..points.min(60) as i32 {
            let found = rule.expectation(|x| x.powi(2 * k));
            assert!(
                (found / moment - 1.0).abs() < 5e-14,
                "{points} points, moment {}",
                2 * k
            );
            moment *= f64::from(2 * k + 1);
        }
    }
}

#[test]
fn outermost_nodes_and_weights_match_60_digit_arithmetic() {
    for (points, node, ln_weight) in [
        (20, 7.619048541679758, -29.704241511181124),
        (100, 18.959636217387708, -180.70026843787903),
        (1000, 62.5211830436869, -1955.8072380738563),
    ] {
        let rule = GaussHermite::new(points).unwrap();
        assert!((rule.nodes()[points - 1] / node - 1.0).abs() < 5e-16);
        assert!((rule.ln_weights()[0] / ln_weight - 1.0).abs() < 2e-15);
    }
}

#[test]
fn other_weight_functions() {
    let rule = GaussHermite::new(200).unwrap();
    let far: f64 = rule
        .for_normal(1.0, 12.0)
        .map(|(x, weight)| weight * x.exp())
        .sum();
    assert!((far / 73_f64.exp() - 1.0).abs() < 1e-13);
    let cosine: f64 = rule.physicists().map(|(x, weight)| weight * x.cos()).sum();
    assert!((cosine - std::f64::consts::PI.sqrt() * (-0.25_f64).exp()).abs() < 1e-14);
}

#[test]
fn sizes_out_of_range_are_refused() {
    assert!(GaussHermite::new(0).is_err() && GaussHermite::new(usize::MAX).is_err());
}
