//! The paper's experiment, on fewer paths. `cargo xtask reproduce` runs all 1000.

use asymptotic_filter::Trials;
use kalman::ExtendedFilter;
use state_space::Estimate;

use crate::support::*;

const STEPS: usize = 10_000;
const DT: f64 = 0.01;

#[test]
fn the_medians_are_those_of_table_1_and_damping_is_best_near_a_fifth() {
    let model = papers_model("0.2*x^3");
    let dampings = [f64::INFINITY, 0.05, 0.1, 0.2, 0.4, 0.8];
    let trials = Trials::new(250, STEPS, DT).unwrap();
    let errors = trials.squared_errors(&mut fixed(&model, 2), &dampings);
    let errors = errors.unwrap();
    for (errors, median) in errors.chunks(dampings.len()).zip([10.91, 10.73, 11.19]) {
        assert_near(errors[0].spread()[1], median, 0.03 * median);
        let best = errors.iter().min_by(|a, b| a.mean().total_cmp(&b.mean()));
        assert!(errors[0].order == 0 || best.unwrap().damping == 0.2);
    }
}

#[test]
fn simulation_picks_the_damping() {
    let trials = Trials::new(30, STEPS, DT).unwrap().with_seed(1);
    let best = trials.best_damping(&mut fixed(&papers_model("0.2*x^3"), 2));
    assert_near(best.unwrap(), 0.2, 0.101);
}

#[test]
fn the_moving_expansion_matches_the_exact_filter_on_the_same_paths() {
    let model = papers_model("0.2*x^3");
    let sampled = crate::support::model(
        "x = '0' | x = 'normal(exp(-0.004)*x, 0.5*sqrt((1 - exp(-0.008))/0.8))' \
         | y = { drift = 'x + 0.2*x^3', diffusion = '0.3' }",
    );
    let (paths, mut papers) = (8, fixed(&model, 2).with_damping(0.2).unwrap());
    let trials = Trials::new(paths, STEPS, DT).unwrap();
    let (mut excess, mut distances) = (0.0, Vec::new());
    for path in 0..paths {
        let (states, series) = trials.path(&mut papers, path).unwrap();
        let squared_error = |estimates: &[Estimate]| -> f64 {
            let misses = estimates.iter().zip(&states).map(|(e, x)| e.mean()[0] - x);
            misses.map(|miss| miss * miss * DT).sum()
        };
        let expected = run(exact(&sampled, 1e-5), &series);
        let ours = run(moving(&model, 2), &series);
        excess += (squared_error(&ours) - squared_error(&expected)) / paths as f64;
        assert_eq!(first_warning(&ours), None);

        let extended = run(ExtendedFilter::new(&model).unwrap(), &series);
        let damped = run(fixed(&model, 2).with_damping(0.2).unwrap(), &series);
        distances.push([ours, extended, damped].map(|run| gaps(&run, &expected)[0]));
    }
    let [ours, extended, damped] = [0, 1, 2].map(|at| rms(distances.iter().map(|path| path[at])));
    assert!(5.0 * ours < extended && extended < damped, "{distances:?}");
    assert_near(excess, 0.0, 0.005);
}

#[test]
fn trials_draw_from_the_model_and_repeat_with_their_seed() {
    let model = papers_model("0.2*x^3");
    let trials = Trials::new(1, 20_000, 2.0).unwrap();
    let (states, series) = trials.path(&mut fixed(&model, 0), 0).unwrap();
    assert_near(rms(states.iter().copied()), (0.25_f64 / 0.8).sqrt(), 0.015);
    let noises = series.rows().zip(&states).skip(1);
    let noises =
        noises.map(|(row, x)| row.observations()[0].unwrap() - 2.0 * (x + 0.2 * x.powi(3)));
    assert_near(rms(noises), 0.3 * 2_f64.sqrt(), 0.01);

    let states_of = |trials: Trials, path| trials.path(&mut fixed(&model, 3), path).unwrap().0;
    assert_eq!(states_of(trials, 0), states);
    assert_ne!(states_of(trials, 1), states);
    assert_ne!(states_of(trials.with_seed(1), 0), states);
}
