use holonomic::{Budget, Hyperexponential, PfaffianSystem, RationalFunction, Reduction, Variables};

/// Integrates over the first variable, asking for the integrals of the integrand times `weights`.
fn reduce(names: &[&str], integrand: &str, weights: &[&str]) -> Reduction {
    let variables = Variables::new(names.iter().copied()).unwrap();
    let function = Hyperexponential::from_formula(&variables, &integrand.parse().unwrap()).unwrap();
    let rows: Vec<_> = weights
        .iter()
        .map(|text| vec![variables.parse_rational_function(text).unwrap()])
        .collect();
    function
        .pfaffian_system(&variables)
        .unwrap()
        .integrate(0, &rows, &Budget::default())
        .unwrap()
}

fn function(system: &PfaffianSystem, text: &str) -> RationalFunction {
    system.variables().parse_rational_function(text).unwrap()
}

/// Asserts that `Σ cⱼ Cⱼ · Q` is 0, for these coefficients and the first of the reduced rows.
fn assert_relation(reduction: &Reduction, coefficients: &[&str]) {
    for column in 0..reduction.system.rank() {
        let terms = coefficients.iter().zip(&reduction.integrals);
        let total: RationalFunction = terms
            .map(|(text, row)| function(&reduction.system, text) * &row[column])
            .sum();
        assert!(total.is_zero(), "{total:?}");
    }
}

#[test]
fn gaussian_moments_are_rational() {
    let reduction = reduce(&["t", "m", "v"], "exp(-(t - m)^2/(2*v))/sqrt(v)", &["t^4"]);
    assert_eq!(
        reduction.integrals,
        [[function(&reduction.system, "m^4 + 6*m^2*v + 3*v^2")]]
    );
    assert!(
        reduction
            .system
            .matrices()
            .iter()
            .flatten()
            .flatten()
            .all(RationalFunction::is_zero)
    );
}

#[test]
fn the_voigt_integral_obeys_its_equation() {
    let reduction = reduce(
        &["t", "a"],
        "exp(a*t - t^2/2)/(1 + t^2)",
        &["1", "t", "t^2", "t^3"],
    );
    assert_eq!(reduction.system.rank(), 3);
    assert_relation(&reduction, &["a", "-1", "a", "-1"]);
}

#[test]
fn a_rational_drift_has_rank_seven_and_no_apparent_singularity() {
    let integrand = "exp(-(4*t/(1 + t^2))^2/20 + c*4*t/(1 + t^2) + a*t - b*t^2/2)";
    let powers = ["1", "t", "t^2", "t^3", "t^4", "t^5", "t^6", "t^7"];
    let reduction = reduce(&["t", "a", "b", "c"], integrand, &powers);
    let system = &reduction.system;
    assert_eq!(system.rank(), 7);
    assert!(system.is_integrable(&Budget::default()).unwrap());
    assert_eq!(
        system
            .singular_locus()
            .display(system.variables())
            .to_string(),
        "b"
    );
    assert_relation(
        &reduction,
        &[
            "a + 4*c",
            "22/5 - b",
            "3*a",
            "68/5 - 3*b",
            "3*a - 4*c",
            "6 - 3*b",
            "a",
            "-b",
        ],
    );
}

#[test]
fn a_double_integral_is_taken_one_variable_at_a_time() {
    let budget = &Budget::default();
    let integrand = "exp(a*t - b*t^2/2 - (x - 4*t/(1 + t^2) - u)^2/2 - (y - x^2)^2/2)";
    let inner = reduce(&["x", "t", "y", "u", "a", "b"], integrand, &["1"]);
    assert_eq!(inner.system.rank(), 3);
    let outer = inner.system.integrate(0, &inner.integrals, budget).unwrap();
    assert_eq!(outer.system.rank(), 21);
    assert!(outer.system.is_integrable(budget).unwrap());
}

#[test]
fn a_system_that_is_not_integrable_is_seen_to_be_so() {
    let variables = Variables::new(["x", "y"]).unwrap();
    let entry = |text| vec![vec![variables.parse_rational_function(text).unwrap()]];
    let system = PfaffianSystem::new(variables.clone(), 1, vec![entry("y"), entry("1/x")]).unwrap();
    assert!(!system.is_integrable(&Budget::default()).unwrap());
    assert_eq!(
        system.at(0, &0.into()).unwrap_err().to_string(),
        "the system is singular wherever x = 0"
    );
    assert!(PfaffianSystem::new(variables.clone(), 2, vec![entry("y"), entry("x")]).is_err());
}
