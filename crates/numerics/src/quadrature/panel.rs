//! The 21-point Gauss–Kronrod rule on one stretch of the range.

use crate::simd::prelude::*;
use fearless_simd::f64x4;

pub(crate) const POINTS: usize = 21;

/// Node, Kronrod weight and weight in the embedded 10-point Gauss rule, from the centre outwards.
const HALF_RULE: [[f64; 3]; 11] = [
    [0.0, 0.1494455540029169, 0.0],
    [
        0.14887433898163122,
        0.14773910490133849,
        0.29552422471475287,
    ],
    [0.2943928627014602, 0.14277593857706009, 0.0],
    [0.4333953941292472, 0.13470921731147334, 0.26926671930999635],
    [0.5627571346686047, 0.12349197626206584, 0.0],
    [0.6794095682990244, 0.10938715880229764, 0.21908636251598204],
    [0.7808177265864169, 0.0931254545836976, 0.0],
    [0.8650633666889845, 0.07503967481091996, 0.1494513491505806],
    [0.9301574913557082, 0.054755896574351995, 0.0],
    [
        0.9739065285171717,
        0.032558162307964725,
        0.06667134430868814,
    ],
    [0.9956571630258081, 0.011694638867371874, 0.0],
];

const NODES: [f64; POINTS] = whole_column(0, -1.0);
const KRONROD: [f64; POINTS] = whole_column(1, 1.0);
const GAUSS: [f64; POINTS] = whole_column(2, 1.0);

/// The weights that extend the polynomial through the nodes to the left and right ends.
const TO_ENDS: [[f64; POINTS]; 2] = {
    let mut weights = [[0.0; POINTS]; 2];
    let mut i = 0;
    while i < POINTS {
        let (mut weight, mut j) = (1.0, 0);
        while j < POINTS {
            if j != i {
                weight *= (1.0 - NODES[j]) / (NODES[i] - NODES[j]);
            }
            j += 1;
        }
        (weights[0][POINTS - 1 - i], weights[1][i]) = (weight, weight);
        i += 1;
    }
    weights
};

const fn whole_column(column: usize, left_sign: f64) -> [f64; POINTS] {
    let mut whole = [0.0; POINTS];
    let mut i = 0;
    while i < POINTS {
        whole[i] = HALF_RULE[i.abs_diff(10)][column] * if i < 10 { left_sign } else { 1.0 };
        i += 1;
    }
    whole
}

/// A stretch of t, where x = t, or on an infinite tail x = origin + reach·(1 − t)/t.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Panel {
    low: f64,
    high: f64,
    tail: Option<(f64, f64)>,
}

/// What a panel adds to one component of the integral.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Share {
    pub value: f64,
    pub error: f64,
    /// The integral of the absolute value.
    pub size: f64,
}

impl Panel {
    pub(crate) fn finite(low: f64, high: f64) -> Self {
        Self {
            low,
            high,
            tail: None,
        }
    }

    /// From `origin` to the infinity that has the sign of `reach`.
    pub(crate) fn tail(origin: f64, reach: f64) -> Self {
        Self {
            low: 0.0,
            high: 1.0,
            tail: Some((origin, reach)),
        }
    }

    /// `None` on a tail.
    pub(crate) fn ends(self) -> Option<[f64; 2]> {
        self.tail.is_none().then_some([self.low, self.high])
    }

    fn centre_and_radius(self) -> (f64, f64) {
        (
            0.5 * self.low + 0.5 * self.high,
            0.5 * self.high - 0.5 * self.low,
        )
    }

    /// `None` once the nodes of a half would run into its ends.
    pub(crate) fn halves(self) -> Option<[Self; 2]> {
        let (centre, radius) = self.centre_and_radius();
        let floor = if self.tail.is_some() { 1e-100 } else { 1e-290 };
        (radius > (1024.0 * f64::EPSILON * centre.abs()).max(floor)).then_some([
            Self {
                high: centre,
                ..self
            },
            Self {
                low: centre,
                ..self
            },
        ])
    }

    /// A point just inside each end: far enough in to be clear of a jump at the end itself.
    pub(crate) fn near_ends(self) -> [f64; 2] {
        let (centre, radius) = self.centre_and_radius();
        if self.tail.is_some() {
            return [self.nodes()[POINTS / 2].0; 2];
        }
        let margin = (1e-13 * radius)
            .max(8.0 * f64::EPSILON * centre.abs())
            .min(radius);
        [self.low + margin, self.high - margin]
    }

    /// The most that a jump or a kink beyond the outermost nodes could add, given the integrand at
    /// the nodes and [`near_ends`](Self::near_ends).
    #[inline(always)]
    pub(crate) fn hidden_error<S: Simd>(self, simd: S, values: &[f64], near_ends: &[f64]) -> f64 {
        let mut surprise = 0.0;
        for (weights, found) in TO_ENDS.iter().zip(near_ends) {
            let mut sum = f64x4::splat(simd, 0.0);
            for k in 0..POINTS / 4 {
                sum = quad(simd, values, k).mul_add(quad(simd, weights, k), sum);
            }
            surprise += (sum.reduce_sum() + values[POINTS - 1] * weights[POINTS - 1] - found).abs();
        }
        let gap = (1.0 - NODES[POINTS - 1]) * self.centre_and_radius().1;
        if self.tail.is_none() && surprise.is_finite() {
            surprise * gap
        } else {
            0.0
        }
    }

    /// Each node, with the derivative of x with respect to the rule's own variable.
    pub(crate) fn nodes(self) -> [(f64, f64); POINTS] {
        let (centre, radius) = self.centre_and_radius();
        NODES.map(|node| {
            let t = centre + radius * node;
            match self.tail {
                None => (t, radius),
                Some((origin, reach)) => (
                    origin + reach * ((1.0 - t) / t),
                    radius / t * (reach.abs() / t),
                ),
            }
        })
    }
}

#[inline(always)]
fn quad<S: Simd>(simd: S, column: &[f64], k: usize) -> f64x4<S> {
    f64x4::from_slice(simd, &column[4 * k..4 * k + 4])
}

impl Share {
    #[inline(always)]
    pub(crate) fn new<S: Simd>(simd: S, values: &[f64], stretches: &[f64]) -> Self {
        // Five vectors, and a last node that the Gauss rule lacks.
        let (last, last_weight) = (
            values[POINTS - 1] * stretches[POINTS - 1],
            KRONROD[POINTS - 1],
        );
        let zero = f64x4::splat(simd, 0.0);
        let (mut terms, [mut value, mut gauss, mut size, mut spread]) = ([zero; 5], [zero; 4]);
        for (k, term) in terms.iter_mut().enumerate() {
            *term = quad(simd, values, k) * quad(simd, stretches, k);
            value = term.mul_add(quad(simd, &KRONROD, k), value);
            gauss = term.mul_add(quad(simd, &GAUSS, k), gauss);
            size = term.abs().mul_add(quad(simd, &KRONROD, k), size);
        }
        let value = value.reduce_sum() + last_weight * last;
        let size = size.reduce_sum() + last_weight * last.abs();
        for (k, &term) in terms.iter().enumerate() {
            spread = (term - 0.5 * value)
                .abs()
                .mul_add(quad(simd, &KRONROD, k), spread);
        }
        let spread = spread.reduce_sum() + last_weight * (last - 0.5 * value).abs();
        let gap = (value - gauss.reduce_sum()).abs();
        if gap <= 1e-7 * spread {
            return Self {
                value,
                error: gap,
                size,
            };
        }
        // Where the two rules are far apart neither has resolved the integrand, and their gap says
        // too little. The inflation is that of Piessens and others' QUADPACK.
        let ratio = (200.0 * gap / spread).min(1.0);
        let inflated = spread * ratio * ratio.sqrt();
        Self {
            value,
            error: gap.max(inflated),
            size,
        }
    }
}
