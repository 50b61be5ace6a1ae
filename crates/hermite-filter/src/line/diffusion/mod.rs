//! Moves in continuous time.
//!
//! A linear diffusion, or one without noise, is an ordinary [move](moves).

mod field;
mod moves;

use state_space::{Dependence, Form, Layout, Stage};

use moves::Moves;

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
pub struct DiffusionScratch {
    motion: Motion,
    moves: Moves,
    /// Whether a move has left the range of numbers on the way to this row.
    pub has_exploded: bool,
}

impl DiffusionScratch {
    pub fn new(layout: &Layout) -> Self {
        let entry = &layout.entries(Stage::Transition)[0];
        let motion = match (entry.form(), entry.dependence()) {
            (Form::Diffusion { .. }, [drift, noises @ ..]) => {
                let is_additive = noises.iter().all(|&noise| noise == Dependence::Constant);
                if is_additive && *drift <= Dependence::Affine {
                    Motion::Linear
                } else {
                    Motion::General
                }
            }
            _ => Motion::Discrete,
        };
        Self {
            motion,
            ..Self::default()
        }
    }

    /// Whether the model is a diffusion whose moves have no closed form.
    #[inline]
    pub fn is_general(&self) -> bool {
        self.motion == Motion::General
    }

    /// Forgets what held for the last row only.
    #[inline]
    pub fn begin_row(&mut self) {
        (self.moves.is_current, self.has_exploded) = (false, false);
    }
}
