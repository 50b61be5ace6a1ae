//! The theorems and examples of Hazewinkel, Liu and Marcus.

use estimation_algebra::holonomic::Operator;
use estimation_algebra::{EstimationAlgebra, LieAlgebra, Verdict};

use crate::section_two::{self, Relation};
use crate::support::{algebra, diffusion, file};

fn assert_table(table: &[Relation], lines: usize) {
    assert_eq!(table.len(), lines);
    for line in table {
        let (bracket, printed, computed) = (&line.bracket, &line.printed, &line.computed);
        assert!(line.holds, "{bracket} is {computed}, not {printed}");
    }
}

#[test]
fn theorem_one_has_the_printed_basis_and_brackets() {
    assert_table(&section_two::theorem_one(), 78);
    let family = section_two::operators();
    assert_eq!(family.get("A0"), family.parse("-x^2*dy + dx^2/2 - x^2/2"));
    // The table shows that the printed elements span L. This shows that L holds them.
    let quotient = section_two::quotient(7);
    assert_eq!(quotient.dimension(), 22);
    for name in ["B6", "C6", "D6", "D0"] {
        assert!(quotient.coordinates(&family.get(name)).is_some());
    }
    assert!(quotient.coordinates(&family.parse("y")).is_none());
}

#[test]
fn theorem_one_has_solvable_quotients_whose_centre_is_the_ds() {
    let family = section_two::operators();
    for j in 1..=5 {
        let quotient = section_two::quotient(j);
        assert_eq!(quotient.dimension(), 3 * j as usize + 1);
        assert!(quotient.is_solvable() && !quotient.is_nilpotent());
        let ds: Vec<_> = (0..j).rev().map(|i| family.get(&format!("D{i}"))).collect();
        assert_eq!(quotient.centre(), ds);
        // (v): the ideal that B_j generates is the one that was dropped.
        let by_ideal = section_two::quotient(7).quotient(&[family.get(&format!("B{j}"))]);
        assert_eq!(by_ideal.unwrap().basis()[1..], quotient.basis()[1..]);
    }
    assert_eq!(section_two::quotient(4).derived_series(), [13, 12, 4, 0]);
    // (vi): without A the algebra is nilpotent.
    let rest = ["B0", "B1", "B2", "C0", "C1", "C2"].map(|name| family.get(name));
    assert!(LieAlgebra::generated_by(&rest).unwrap().is_nilpotent());
}

#[test]
fn theorem_one_is_wrong_that_every_ideal_has_finite_codimension() {
    for j in 1..=6 {
        let quotient = section_two::quotient(j);
        let by_centre = quotient.quotient(quotient.centre()).unwrap();
        assert_eq!(by_centre.dimension(), 2 * j as usize + 1);
    }
}

#[test]
fn theorem_two_holds_for_the_corrected_estimator() {
    assert_table(&section_two::theorem_two(), 66);
    let (fields, estimator) = (section_two::fields(false), section_two::estimator(false));
    assert_eq!(fields.get("c0"), fields.parse("dx"));
    assert_eq!(fields.get("c2"), fields.parse("R*dtheta"));
    assert_eq!(fields.get("b3"), fields.parse("dphi + 48*x*dy3"));
    assert_eq!(estimator.dimension(), 12);
    assert_eq!(section_two::brackets_kept_by_the_isomorphism(), 66);
    let one = section_two::operators().get("D0");
    let quotient = section_two::quotient(4).quotient(&[one]).unwrap();
    assert_eq!(estimator.derived_series(), quotient.derived_series());
    assert!(estimator.is_solvable());
}

#[test]
fn the_normaliser_adds_one_dimension_with_the_other_sign() {
    let fields = section_two::fields(true);
    assert_eq!(fields.bracket("b0", "c0"), fields.parse("-alpha*dalpha"));
    assert_eq!(
        section_two::estimator(true).derived_series(),
        [13, 12, 4, 0]
    );
}

#[test]
fn example_one_has_finite_quotients_that_grow() {
    let scalar = algebra(&[["-x/2", "x"]], &["x"]).unwrap();
    let model = file(
        "x = 1\ny = 1",
        "'x, y' = { drift = ['y', '-x'], diffusion = [['x + y'], ['2*y']] }",
        "z = { drift = 'x', diffusion = '1' }",
    );
    let shared = EstimationAlgebra::new(&diffusion(&model).unwrap()).unwrap();
    for algebra in [scalar, shared] {
        // No term lowers the order to which a series vanishes, so those with a high power form an ideal.
        for (term, _) in algebra.generators().iter().flat_map(Operator::terms) {
            assert!(term.degree() >= 2 * term.total_order());
        }
        let dimension = |order: u32| {
            let cut = move |it: Operator| {
                let kept = it
                    .terms()
                    .filter(|(it, _)| it.degree() - it.total_order() < order);
                Operator::from_terms(kept)
            };
            let quotient = LieAlgebra::generated_modulo(algebra.generators(), cut);
            quotient.unwrap().dimension()
        };
        assert!(dimension(1) < dimension(2) && dimension(2) < dimension(3));
        assert_eq!(
            algebra.with_budget(100_000).decide().verdict,
            Verdict::Infinite
        );
    }
}

#[test]
fn examples_two_to_four_are_weyl_algebras() {
    let examples = [
        (
            algebra(&[["0", "1"]], &["x^3"]),
            "dx^2/2 - x^6/2",
            [2, 3, 5, 7, 11, 15, 23],
        ),
        (
            algebra(&[["y", "y"], ["0", "1"]], &["x"]),
            "-y*dx + y^2*dx^2/2 + dy^2/2 - x^2/2",
            [2, 3, 5, 7, 10, 14, 20],
        ),
        (
            algebra(&[["0", "1"], ["x^2", "0"]], &["x", "y"]),
            "dx^2/2 - x^2*dy - x^2/2 - y^2/2",
            [3, 5, 8, 10, 13, 15, 20],
        ),
    ];
    for (algebra, drift, growth) in examples {
        let algebra = algebra.unwrap();
        assert_eq!(
            algebra.generators()[0],
            algebra.variables().parse_operator(drift).unwrap()
        );
        let decision = algebra.decide();
        assert_eq!(decision.growth, growth);
        assert_eq!(
            decision.certificate.unwrap().check(&algebra),
            Ok(Verdict::Weyl)
        );
    }
}
