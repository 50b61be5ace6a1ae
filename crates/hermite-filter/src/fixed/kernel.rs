//! Transition densities that separate in their two states.

use state_space::{Result, Row};

/// A transition density of the form p(x′ | x) = Σₙ φₙ(x′) ψₙ(x) + R(x′, x): the paper's equation (4),
/// with a remainder.
///
/// The φₙ are functions of the *target* x′ and the ψₙ of the *source* x. A function `hull` must bound
/// every |φₙ|, and |R| must be at most `hull(x′) · tail(x)`. An exact kernel has a tail of zero.
pub trait SeparableKernel: Clone + Send {
    /// Readies the kernel for the move into `row`.
    fn prepare(&mut self, row: &Row<'_>) -> Result<()> {
        let _ = row;
        Ok(())
    }

    /// The number of terms N.
    fn terms(&self) -> usize;

    /// Finite ascending points outside which the target has no mass. Every φₙ is smooth between
    /// neighbours, which near the bulk should be about its width apart.
    fn target_points(&self) -> &[f64];

    /// The points where the ψₙ have kinks, jumps or steep stretches.
    fn source_points(&self) -> &[f64] {
        &[]
    }

    /// Writes φₙ(`states[i]`) to `terms[n * states.len() + i]`, and the hull there to `hull[i]`.
    fn write_targets(&mut self, states: &[f64], terms: &mut [f64], hull: &mut [f64]);

    /// Writes ψₙ(`states[i]`) to `terms[n * states.len() + i]`, and the tail there to `tail[i]`.
    fn write_sources(&mut self, states: &[f64], terms: &mut [f64], tail: &mut [f64]);
}
