//! The holonomic gradient filter, from a model's formulas to its online stage.
