//! The exact filter and smoother for two and three states: a point-mass filter on adaptive grids.
//!
//! One row of the [`recursion`] is:
//!
//! 1. **Predict** ([`transition`]). The quadrature nodes of the last belief go through the transition's
//!    map, and are spread with its noise on [`cells`], along whose axes the kernel is a product.
//! 2. **Update** ([`update`]). A search finds the [`support`] of that density times the likelihood, and
//!    [`quadrature`] nodes are laid there for the moments and for the next row.
//!
//! Two such filters of different [`precision`] run side by side as a [`pair`]. Their gap is the error.
//! When it passes the tolerance, rows are replayed with more [`refinement`].
//!
//! A point's *drop* is how many nats its density lies below the peak. The *depth* is the drop at which
//! densities are cut, and an *accuracy* a means a relative error of exp(−a).
//!
//! A tuned number is marked as *mathematics*, as a *margin* on which the stated error rests, or as a *speed*
//! setting. A poor speed setting costs replays or ends in a warning, but gives no wrong answer.

mod cells;
mod filter;
mod geometry;
mod model;
mod pair;
mod precision;
mod quadrature;
mod queries;
mod recursion;
mod refinement;
mod smoother;
mod support;
mod threads;
mod transition;
mod update;

pub(crate) use filter::GridFilter;
pub(crate) use model::scope::slowness;
