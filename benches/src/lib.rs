//! Run a benchmark with `cargo bench -p benches --features peers --bench NAME`.
