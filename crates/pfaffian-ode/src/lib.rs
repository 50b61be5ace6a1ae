//! Carries solutions of Pfaffian systems along paths in floating point.
