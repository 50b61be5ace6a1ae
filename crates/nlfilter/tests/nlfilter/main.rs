//! Tests of the library and of the command, as their users see them.

mod algebra;
mod arbitrary_input;
mod commands;
mod fitting;
mod forecasts;
mod holonomic;
mod manual;
mod many_series;
mod outputs;
mod plots;
mod standard;
mod streams;
mod support;
mod tables;
