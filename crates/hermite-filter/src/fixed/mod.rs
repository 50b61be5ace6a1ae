//! Celant and Di Masi's filter: a fixed number of coefficients, and a bound on what was cut.
//!
//! [`FixedFilter`] takes one state that moves as x′ = a(x) + σv, with a bounded and v standard
//! normal, under any initial and observation laws. It is [`SeparableFilter`] with the
//! [`HermiteKernel`]. [`Constants`] and [`Theorem1`] are the paper's own, far looser, bounds.
//!
//! ```
//! use hermite_filter::fixed::FixedFilter;
//! use state_space::{Filter, Law, ModelBuilder, Series, builder::of_state};
//!
//! let model = ModelBuilder::new(["x"])
//!     .initial("x", Law::Normal, (0.0, 1.0))
//!     .transition("x", Law::Normal, (of_state(|[x]| 2.0 * x.tanh()), 1.0))
//!     .observation("y", Law::Normal, (of_state(|[x]| x.powi(3)), 1.0))
//!     .build()?;
//! let mut filter = FixedFilter::new(model)?.with_terms(40)?;
//! let estimates = filter.run(&Series::from_values([0.4, 6.1, 9.0]))?;
//! assert!(estimates[2].error(0).is_some_and(|bound| bound < 1e-10));
//! # Ok::<(), state_space::Error>(())
//! ```

mod belief;
mod density;
mod filter;
mod hermite;
mod kernel;
mod mean_range;
mod posterior;
mod row_model;
mod support;
mod theorem;

pub use filter::{FixedFilter, SeparableFilter};
pub use hermite::HermiteKernel;
pub use kernel::SeparableKernel;
pub use theorem::{Constants, Theorem1};
