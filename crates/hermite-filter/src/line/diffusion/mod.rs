//! Moves in continuous time.
//!
//! A linear diffusion, or one without noise, is an ordinary [move](moves). For any other, a
//! [plan](plan) lays a [mesh](mesh), on which the [generator](generator) is a band matrix. Its
//! [exponential](exponential) takes a belief [forward](forward) and a likelihood [backward](backward).
//! Each [passage](passage) runs on two meshes, to know its error.

pub(crate) mod backward;
mod exponential;
mod field;
pub(crate) mod forward;
mod frame;
mod generator;
mod legs;
mod measure;
mod mesh;
mod moves;
mod passage;
mod plan;
mod reach;
mod spacing;
mod tracer;

use state_space::{Dependence, Form, Layout, Stage};

use frame::Frame;
pub(crate) use measure::Measure;
use moves::Moves;
use passage::Solver;
pub(crate) use passage::deepened_to;

/// How a model's state moves between rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Motion {
    #[default]
    Discrete,
    /// An affine drift, and noise that does not depend on the state.
    Linear,
    General,
}

/// What a diffusion needs, kept from row to row.
#[derive(Clone, Debug, Default)]
pub(crate) struct DiffusionScratch {
    motion: Motion,
    /// Whether the noise does not depend on the state.
    is_additive: bool,
    moves: Moves,
    /// The frame of the last plan, in which a [`field::Field`] gives the coefficients.
    frame: Frame,
    pub solver: Solver,
    /// Whether a move has left the range of numbers on the way to this row.
    pub has_exploded: bool,
}

impl DiffusionScratch {
    pub(crate) fn new(layout: &Layout) -> Self {
        let entry = &layout.entries(Stage::Transition)[0];
        let mut noises = entry.dependence().iter().skip(1);
        let is_additive = noises.all(|&noise| noise == Dependence::Constant);
        let motion = match (entry.form(), entry.dependence()) {
            (Form::Diffusion { .. }, [drift, ..])
                if is_additive && *drift <= Dependence::Affine =>
            {
                Motion::Linear
            }
            (Form::Diffusion { .. }, _) => Motion::General,
            _ => Motion::Discrete,
        };
        Self {
            motion,
            is_additive,
            ..Self::default()
        }
    }

    /// Whether the model is a diffusion whose moves have no closed form.
    #[inline]
    pub(crate) fn is_general(&self) -> bool {
        self.motion == Motion::General
    }

    /// Forgets what held for the last row only.
    #[inline]
    pub(crate) fn begin_row(&mut self) {
        (self.moves.is_current, self.has_exploded) = (false, false);
        if self.frame.is_moving() {
            self.frame = Frame::default();
        }
    }
}
