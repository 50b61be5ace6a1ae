//! What the benchmarks share. Run one with `cargo bench -p benches --bench NAME`.
