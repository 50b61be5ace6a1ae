//! A step of Celant and Di Masi's filter on their cubic sensor, against the number of terms.
#![allow(
    missing_docs,
    reason = "criterion's macros define undocumented functions"
)]

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use hermite_filter::fixed::FixedFilter;
use state_space::builder::of_state;
use state_space::{Filter, Law, ModelBuilder, Series};

fn cubic_sensor(criterion: &mut Criterion) {
    let kinks = |[x]: [f64; 1], _: &state_space::Row<'_>| [x - 2.0, x + 2.0];
    let drift = of_state(|[x]| x.clamp(-2.0, 2.0)).with_kinks(kinks);
    let sensor = of_state(|[x]| x.clamp(-2.0, 2.0).powi(3)).with_kinks(kinks);
    let model = ModelBuilder::new(["x"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Normal, (drift, 1.0))
        .observation("y", Law::Normal, (sensor, 1.0))
        .build()
        .expect("a valid model");
    let series = Series::from_values((0..100).map(|k| 8.5 * (0.3 * f64::from(k)).sin().powi(3)));
    let mut group = criterion.benchmark_group("hermite-fixed, 100 rows");
    group.throughput(Throughput::Elements(series.len() as u64));
    for terms in [10, 20, 30, 40] {
        let mut filter = FixedFilter::new(&model)
            .and_then(|filter| filter.with_terms(terms))
            .expect("a bounded drift");
        group.bench_function(format!("{terms} terms"), |bencher| {
            bencher.iter(|| {
                filter.reset();
                filter.run(&series).expect("possible observations")
            });
        });
    }
}

criterion_group!(benches, cubic_sensor);
criterion_main!(benches);
