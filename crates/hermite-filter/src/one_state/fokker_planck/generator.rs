//! The backward generator f·d/dx + (g²/2)·d²/dx² as a band matrix. Its transpose moves masses forwards.

use super::mesh::{DIFFERENCES, Mesh, RADIUS, STENCIL};
use crate::one_state::model::coefficients::LocalCoefficients;

/// The weight of the fourteenth difference, which damps the ripples that the mesh cannot resolve. It is
/// as large as the differences' own error.
const DAMPING: f64 = 4e-5;

/// One row of the matrix. Its diagonal is left at zero: the row sums to minus `leak`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rates {
    pub band: [f64; STENCIL],
    pub leak: f64,
}

/// Writes the generator for the coefficients `locals` at the nodes, over a time of about `gap`.
///
/// An end reflects where the drift points inwards, unless it is one of the `walls`. Otherwise it absorbs,
/// and so does a node where the coefficients are undefined.
#[inline(always)]
pub(crate) fn assemble(
    mesh: &Mesh,
    locals: &[LocalCoefficients],
    walls: [bool; 2],
    gap: f64,
    out: &mut Vec<Rates>,
) {
    let [first, second, dissipation] = &DIFFERENCES;
    out.clear();
    for ((local, width), bend) in locals.iter().zip(&mesh.widths).zip(&mesh.bends) {
        let inverse = width.recip();
        let spread = local.diffusivity * inverse * inverse;
        let speed = (local.drift - spread * bend) * inverse;
        let damping =
            DAMPING * (speed * speed + 16.0 * spread * spread + 900.0 / (gap * gap)).sqrt();
        let mut rates = Rates::default();
        if damping.is_finite() {
            rates.band = std::array::from_fn(|k| {
                speed * first[k] + spread * second[k] + damping * dissipation[k]
            });
        } else {
            rates.leak = 1e3 / gap;
        }
        out.push(rates);
    }
    let last = mesh.len() - 1;
    let reflects = [
        !walls[0] && locals[0].drift > 0.0,
        !walls[1] && locals[last].drift < 0.0,
    ];
    for distance in 0..RADIUS {
        for (side, node) in [distance, last - distance].into_iter().enumerate() {
            let rates = &mut out[node];
            let column = |k: usize| if side == 0 { k } else { STENCIL - 1 - k };
            for outside in 0..RADIUS - distance {
                let rate = std::mem::take(&mut rates.band[column(outside)]);
                let image = column(2 * (RADIUS - distance) - 1 - outside);
                if reflects[side] {
                    rates.band[image] += rate;
                } else {
                    // An odd image makes the value zero just beyond the end.
                    rates.band[image] -= rate;
                    rates.leak += 2.0 * rate;
                }
            }
        }
    }
    out.iter_mut().for_each(|rates| rates.band[RADIUS] = 0.0);
}
