//! Section II of Hazewinkel, Liu and Marcus: its two Lie algebras, and each bracket beside the printed one.
//!
//! `cargo xtask reproduce` reads this file too.

use estimation_algebra::holonomic::{Operator, Rational, Variables};
use estimation_algebra::{Diffusion, EstimationAlgebra, LieAlgebra, vector_field};

/// The estimator (14), (15) and (16): each variable, its part of a₀, and its part of b₀. R is 1/P.
/// The P's stand in for the paper's t, of which they are functions.
const ESTIMATOR: [[&str; 3]; 13] = [
    ["P", "1 - P^2", "0"],
    ["R", "1 - R^2", "0"],
    ["P12", "P - (P + R)*P12", "0"],
    ["P13", "2*P*P12 - P*P12^2 - (P + R)*P13", "0"],
    ["P14", "2*P*P13 + P*P12^2 - 2*P*P12*P13 - (P + R)*P14", "0"],
    ["x", "-x*P", "P"],
    ["xi", "x*(1 - P12) - xi*R", "P12"],
    ["y", "x^2 - 2*x*xi*P + P - P*P12", "2*xi*P"],
    ["theta", "x*(P12 - P13) + xi*P*(1 - P12) - theta*R", "P13"],
    [
        "y2",
        "2*x^2*y + 2*y*P + 8*x*xi*P + 4*P*P12 - 4*x*xi*y*P - 8*x*theta*P - 2*y*P*P12 \
         - 4*xi^2*P^2 - 4*P*P13",
        "4*xi*y*P + 8*theta*P",
    ],
    [
        "phi",
        "x*(P13 - P14) + xi*P*(P12 - P13) + theta*(P - P*P12) - phi*R",
        "P14",
    ],
    [
        "y3",
        "3*x^2*y2 + 3*y2*P + 24*x*xi*y*P + 48*x*theta*P + 24*xi^2*P^2 + 12*y*P*P12 + 24*P*P13 \
         - 3*y2*P*P12 - 48*xi*theta*P^2 - 12*y*P*P13 - 12*xi^2*y*P^2 - 24*P*P14 - 6*x*xi*y2*P \
         - 24*x*theta*y*P - 48*x*phi*P",
        "6*xi*y2*P + 24*theta*y*P + 48*phi*P",
    ],
    ["alpha", "-(x^2 + P)*alpha/2", "x*alpha"],
];

/// One line of a bracket table.
pub(crate) struct Relation {
    pub bracket: String,
    pub printed: String,
    pub computed: String,
    pub holds: bool,
}

/// Operators with the paper's names.
pub(crate) struct Family {
    variables: Variables,
    members: Vec<(String, Operator)>,
    normal_form: fn(Operator) -> Operator,
}

impl Family {
    /// A member, or 0 for a name past the last.
    pub(crate) fn get(&self, name: &str) -> Operator {
        let found = self.members.iter().find(|(own, _)| own == name);
        found.map(|member| member.1.clone()).unwrap_or_default()
    }

    pub(crate) fn bracket(&self, left: &str, right: &str) -> Operator {
        (self.normal_form)(self.get(left).bracket(&self.get(right)))
    }

    pub(crate) fn parse(&self, text: &str) -> Operator {
        self.variables.parse_operator(text).expect("an operator")
    }

    fn add(&mut self, name: String, operator: Operator) {
        self.members.push((name, operator));
    }

    /// The brackets of every pair among the first `count` members, beside what `printed` says of them.
    fn table(&self, count: usize, printed: Printed) -> Vec<Relation> {
        let names: Vec<&str> = self.members[..count].iter().map(|it| &*it.0).collect();
        let split = |name: &str| (name.as_bytes()[0], usize::from(name.as_bytes()[1] - b'0'));
        let relation = |left: &str, right: &str| {
            let terms = printed(split(left), split(right));
            let multiple = |(factor, name): &(i32, String)| self.get(name).scale(&(*factor).into());
            let text = |(factor, name): &(i32, String)| match factor {
                1 => name.clone(),
                _ => format!("{factor} {name}"),
            };
            let (computed, texts) = (self.bracket(left, right), terms.iter().map(text));
            Relation {
                bracket: format!("[{left}, {right}]"),
                printed: texts.reduce(|a, b| a + " + " + &b).unwrap_or("0".into()),
                holds: computed == terms.iter().map(multiple).sum(),
                computed: computed.display(&self.variables).to_string(),
            }
        };
        let mut table = Vec::new();
        for (at, left) in names.iter().enumerate() {
            for right in &names[at + 1..] {
                let (first, second) = (left.min(right), left.max(right));
                table.push(relation(first, second));
            }
        }
        table
    }
}

/// The printed bracket of two members, each a letter and an index.
type Printed = fn((u8, usize), (u8, usize)) -> Vec<(i32, String)>;

/// The estimation algebra of (11) and (12).
pub(crate) fn algebra() -> EstimationAlgebra {
    let builder = Diffusion::builder().state("x", (0.0, 1.0), "0", "1");
    let model = builder
        .state("y", (0.0, 0.0), "x^2", "0")
        .path("z", "x", "1");
    (model
        .build()
        .and_then(|model| EstimationAlgebra::new(&model)))
    .expect("a polynomial model")
}

/// A0, and Bi, Ci and Di up to i = 9.
pub(crate) fn operators() -> Family {
    let algebra = algebra();
    let mut family = Family {
        variables: algebra.variables().clone(),
        members: vec![("A0".into(), algebra.generators()[0].clone())],
        normal_form: |operator| operator,
    };
    for i in 0..10 {
        for (letter, factor) in [("B", "x"), ("C", "dx"), ("D", "1")] {
            family.add(
                format!("{letter}{i}"),
                family.parse(&format!("{factor}*dy^{i}")),
            );
        }
    }
    family
}

/// Theorem 1 (ii), for i and j up to 3.
pub(crate) fn theorem_one() -> Vec<Relation> {
    operators().table(13, |left, right| match (left, right) {
        ((b'A', _), (b'B', i)) => vec![(1, format!("C{i}"))],
        ((b'A', _), (b'C', i)) => vec![(1, format!("B{i}")), (2, format!("B{}", i + 1))],
        ((b'B', i), (b'C', j)) => vec![(-1, format!("D{}", i + j))],
        _ => Vec::new(),
    })
}

/// L/Iⱼ, in which the j-th power of ∂/∂y is 0.
pub(crate) fn quotient(j: u32) -> LieAlgebra {
    let cut =
        move |it: Operator| Operator::from_terms(it.terms().filter(|term| term.0.order(1) < j));
    LieAlgebra::generated_modulo(algebra().generators(), cut).expect("a finite quotient")
}

/// Cancels P against R.
fn cancel(field: Operator) -> Operator {
    Operator::from_terms(field.terms().map(|(monomial, value)| {
        let (p, r) = (monomial.power(0), monomial.power(1));
        (
            monomial
                .with_power(0, p - p.min(r))
                .with_power(1, r - p.min(r)),
            value,
        )
    }))
}

/// The vector fields a0, bi, ci and di of (14), with or without (16). The d's are as printed.
pub(crate) fn fields(has_alpha: bool) -> Family {
    let rows = &ESTIMATOR[..12 + usize::from(has_alpha)];
    let variables = Variables::new(rows.iter().map(|row| row[0])).expect("distinct names");
    let field = |column: usize| {
        let parse = |row: &[&str; 3]| {
            variables
                .parse_polynomial(row[column])
                .expect("a polynomial")
        };
        vector_field(&rows.iter().map(parse).collect::<Vec<_>>()).expect("few components")
    };
    let (members, mut next) = (vec![("a0".into(), field(1))], field(2));
    let mut family = Family {
        variables,
        members,
        normal_form: cancel,
    };
    for i in 0..4 {
        let (b, c) = (format!("b{i}"), format!("c{i}"));
        family.add(b.clone(), next.clone());
        family.add(c.clone(), family.bracket("a0", &b));
        next = next - family.bracket("a0", &c);
    }
    for (i, text) in (1..).zip(["dy + 2*y*dy2 + 3*y2*dy3", "dy2 + 3*y*dy3", "dy3"]) {
        family.add(format!("d{i}"), family.parse(text));
    }
    family
}

/// The Lie algebra F that a0 and b0 generate.
pub(crate) fn estimator(has_alpha: bool) -> LieAlgebra {
    let generators = ["a0", "b0"].map(|name| fields(has_alpha).get(name));
    LieAlgebra::generated_modulo(&generators, cancel).expect("a finite algebra")
}

/// Theorem 2 (ii).
pub(crate) fn theorem_two() -> Vec<Relation> {
    fields(false).table(12, |left, right| match (left, right) {
        ((b'a', _), (b'b', i)) => vec![(1, format!("c{i}"))],
        ((b'a', _), (b'c', 3)) => vec![(1, "b3".into())],
        ((b'a', _), (b'c', i)) => vec![(1, format!("b{i}")), (-1, format!("b{}", i + 1))],
        ((b'b', i), (b'c', j)) if (1..=3).contains(&(i + j)) => {
            vec![([-2, -8, -48][i + j - 1], format!("d{}", i + j))]
        }
        _ => Vec::new(),
    })
}

/// Of the 66 pairs of basis elements of L/Ĩ₄, how many have a bracket that the map of Theorem 2 (iv) keeps.
pub(crate) fn brackets_kept_by_the_isomorphism() -> usize {
    let (operators, fields) = (operators(), fields(false));
    let drift = operators.get("A0");
    let image = |operator: &Operator| -> Operator {
        if *operator == drift {
            return fields.get("a0");
        }
        let terms = operator.terms().map(|(monomial, value)| {
            let i = monomial.order(1);
            let halves = (Rational::NEG_ONE / Rational::from(2)).pow(i as isize);
            let (letter, factor) = match (monomial.power(0), monomial.order(0)) {
                (1, 0) => ('b', halves),
                (0, 1) => ('c', halves),
                _ => ('d', (1..=i as i32).map(|k| -k).product::<i32>().into()),
            };
            fields.get(&format!("{letter}{i}")).scale(&(factor * value))
        });
        terms.sum()
    };
    let basis = operators.members[..13].iter().filter(|it| it.0 != "D0");
    let basis: Vec<_> = basis.map(|member| &member.1).collect();
    let pairs = (0..basis.len()).flat_map(|i| (0..i).map(move |j| (i, j)));
    let is_kept = |&(i, j): &(usize, usize)| {
        image(&basis[i].bracket(basis[j])) == cancel(image(basis[i]).bracket(&image(basis[j])))
    };
    pairs.filter(is_kept).count()
}
