//! The exact filter and smoother for one state.
//!
//! A belief is a [point-mass grid](point_mass) where the model is smooth, and a [piecewise](piecewise)
//! log-density anywhere else. A nonlinear diffusion predicts by the [Fokker–Planck equation](fokker_planck).
//! Each carries an envelope: an estimate of its error at every state, which an unlikely observation magnifies
//! just as it does the error itself. The [engine] picks the representation for each row. The [filter] and the
//! [smoother] replay rows with deeper tails whenever the envelope grows too large.
//!
//! Errors of moments are in *widths*: sds, or the width of the bulk where there is no sd. *Mixing* is the
//! share of earlier errors that a row's noise forgets.
//!
//! A tuned number is marked "Margin" if the stated error rests on it. Every other one is mathematics, a
//! limit of floating point, or a speed setting, which any value leaves correct.

mod accuracy;
mod atoms;
mod axis;
mod backward_step;
mod belief;
mod engine;
mod filter;
mod fokker_planck;
mod mixture;
mod model;
mod piecewise;
mod point_mass;
mod report;
mod representation;
mod saved;
mod smoother;
mod step;
mod switching_paths;

pub(crate) use filter::OneStateFilter;
