//! Tests of the library and of the command, as their users see them.

mod algebra;
mod arbitrary_input;
mod commands;
mod conformance;
#[cfg(target_os = "linux")]
mod files;
mod fitting;
mod forecasts;
mod frames;
mod holonomic;
mod manual;
mod many_series;
mod many_states;
mod outputs;
mod packed;
mod paths;
mod plots;
mod released;
mod resuming;
mod sampling;
mod standard;
mod streams;
mod structured;
mod support;
mod tables;
mod times;
