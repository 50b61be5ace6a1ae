//! What it costs to evaluate a model from a file, beside the same model from closures.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use model_file::ModelFile;
use numerics::simd::Level;
use state_space::builder::of_state;
use state_space::{Evaluator, Law, Model, ModelBuilder, Row, Stage, States};

fn with_mean(mean: &str) -> ModelFile {
    let text = format!(
        "parameters.sd = {{ value = 1 }}\ninitial.x = 0\ntransition.x = 'normal({mean}, sd)'\nobservation.y = 'x'"
    );
    text.parse().expect("a valid model")
}

fn dense_linear(n: usize) -> ModelFile {
    let lines = |i| {
        let terms: Vec<_> = (0..n).map(|j| format!("0.0{}*x{j}", 1 + i + j)).collect();
        format!(
            "initial.x{i} = 0\ntransition.x{i} = 'normal({}, 1)'\n",
            terms.join(" + ")
        )
    };
    ((0..n).map(lines).collect::<String>() + "observation.y = 'x0'")
        .parse()
        .expect("a valid model")
}

/// Times every argument of the transition at a batch of `len` states.
fn transition(criterion: &mut Criterion, name: &str, model: &dyn Model, len: usize) {
    let values: Vec<_> = (0..len * model.layout().states().len())
        .map(|i| 3.0 * (i as f64).sin())
        .collect();
    let (mut evaluator, row) = (Evaluator::default(), Row::new(1, &[]));
    evaluator.prepare(model, Stage::Transition, &row);
    criterion.bench_function(&format!("{name}/{len}"), |bencher| {
        bencher.iter(|| {
            for (entry, _) in model.layout().entries_with_ids(Stage::Transition) {
                black_box(evaluator.arguments(
                    model,
                    entry,
                    &row,
                    States::new(black_box(&values), len),
                ));
            }
        })
    });
}

fn beside_closure(
    criterion: &mut Criterion,
    name: &str,
    formula: &str,
    mean: impl Fn(f64) -> f64 + Send + Sync + 'static,
) {
    let closures = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (of_state(move |[x]| mean(x)), 1.0))
        .observation("y", Law::Normal, (0.0, 1.0))
        .build()
        .expect("a valid model");
    let file = with_mean(formula);
    for len in [1, 64] {
        transition(criterion, &format!("{name}/file"), &file, len);
        transition(criterion, &format!("{name}/closure"), &closures, len);
    }
    Level::scalar().run(|| transition(criterion, &format!("{name}/file-scalar"), &file, 64));
}

fn evaluation(criterion: &mut Criterion) {
    beside_closure(criterion, "rational", "4*x/(1 + x^2) + 0.5", |x| {
        4.0 * x / (1.0 + x * x) + 0.5
    });
    beside_closure(criterion, "ricker", "x + 0.15 - 0.12*exp(0.1*x)", |x| {
        x + 0.15 - 0.12 * (0.1 * x).exp()
    });
    beside_closure(criterion, "cubic", "clamp(x, -2, 2)^3", |x| {
        x.clamp(-2.0, 2.0).powi(3)
    });
    transition(criterion, "linear-50/file", &dense_linear(50), 1);
}

fn new_values(criterion: &mut Criterion) {
    let model = with_mean("x + 0.15 - 0.12*exp(0.1*x)");
    criterion.bench_function("ricker/with_values", |bencher| {
        bencher.iter(|| model.with_values([("sd", black_box(0.5))]))
    });
}

criterion_group!(benches, evaluation, new_values);
criterion_main!(benches);
