//! Error control, shared by the filters and smoothers for every number of states.
//!
//! An engine computes one row's belief at a given [`Refinement`] and estimates its error. The
//! [`History`] keeps recent rows and enough beliefs to compute them again. The [`TailBound`] tracks how
//! much mass can have grown beyond the places where densities were cut. When either error is too
//! large, the [`RefinementController`] has the engine replay more rows at a higher refinement.
//!
//! Nothing here knows how a belief is represented. Depths are in nats: natural logarithms of a density
//! ratio.

mod history;
mod replay;
mod tail_bound;
mod work;

pub(crate) use history::{Footprint, History, Retention, stage_at};
pub(crate) use replay::{Diagnosis, Limits, Plan, Refinement, RefinementController, Replay};
pub(crate) use tail_bound::{RowEvidence, TailBound, depth_of_modes, relaxed_depth};
pub(crate) use work::WorkMeter;
