use holonomic::{Budget, Ideal, Variables};
use toml::{Table, Value};

fn strings(value: &Value) -> Vec<&str> {
    value
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item.as_str().unwrap())
        .collect()
}

fn rank(ideal: &Ideal, budget: &Budget) -> i64 {
    let basis = ideal.rational_basis(budget).unwrap();
    if basis.rank() != Some(0) {
        assert!(
            basis
                .pfaffian_system(budget)
                .unwrap()
                .is_integrable(budget)
                .unwrap()
        );
    }
    basis.rank().unwrap() as i64
}

#[test]
fn invariants_match_another_system() {
    let file: Table = include_str!("cases.toml").parse().unwrap();
    let cases = file["case"].as_array().unwrap();
    assert_eq!(cases.len(), 14);
    for case in cases {
        let (name, budget) = (case["name"].as_str().unwrap(), &Budget::default());
        let variables = Variables::new(strings(&case["variables"])).unwrap();
        let ideal = Ideal::parse(variables.clone(), strings(&case["generators"])).unwrap();
        let dimension = ideal.groebner_basis(budget).unwrap().dimension();
        assert_eq!(
            Some(dimension.map_or(-1, |own| own as i64)),
            case["dimension"].as_integer(),
            "{name}"
        );
        assert_eq!(
            Some(rank(&ideal, budget)),
            case["rank"].as_integer(),
            "{name}"
        );

        let Some(task) = ["weight", "restrict", "integrate"]
            .into_iter()
            .find(|key| case.get(key).is_some())
        else {
            continue;
        };
        let variable = variables.index_of(case[task].as_str().unwrap()).unwrap();
        let weighted = ideal.generators().iter().map(|own| match task {
            "integrate" => own.inverse_fourier(variable),
            _ => own.clone(),
        });
        let b = Ideal::new(variables, weighted.collect())
            .unwrap()
            .b_function(variable, budget)
            .unwrap();
        let roots: Vec<_> = b
            .rational_roots()
            .unwrap()
            .iter()
            .map(ToString::to_string)
            .collect();
        assert_eq!(roots, strings(&case["b_roots"]), "{name}");
        assert_eq!(b.degree() as usize, roots.len(), "{name}");

        let result = match task {
            "restrict" => ideal.restrict(variable, budget).unwrap(),
            "integrate" => ideal.integrate(variable, budget).unwrap(),
            _ => continue,
        };
        let expected = Ideal::parse(result.variables().clone(), strings(&case["result"])).unwrap();
        assert!(result.contains(&expected, budget).unwrap(), "{name}");
        assert!(expected.contains(&result, budget).unwrap(), "{name}");
        assert_eq!(
            Some(rank(&result, budget)),
            case["result_rank"].as_integer(),
            "{name}"
        );
    }
}
