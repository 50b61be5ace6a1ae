//! Nodes whose spacing changes smoothly, and interpolation between them.
//!
//! Derivatives and interpolants are taken in the nodes' index, where the spacing is even.

/// How many nodes a difference reaches on each side.
pub(crate) const RADIUS: usize = 7;
/// The nodes in a difference.
pub(crate) const STENCIL: usize = 2 * RADIUS + 1;
/// The most nodes in an interpolant.
const POINTS: usize = 16;

/// The central differences of order 14 for the first and second derivative, and the fourteenth difference.
pub(crate) const DIFFERENCES: [[f64; STENCIL]; 3] = differences();

const fn binomial(n: usize, k: usize) -> f64 {
    let (mut value, mut index) = (1, 0);
    while index < k {
        value = value * (n - index) / (index + 1);
        index += 1;
    }
    value as f64
}

const fn sign(power: usize) -> f64 {
    if power.is_multiple_of(2) { 1.0 } else { -1.0 }
}

const fn differences() -> [[f64; STENCIL]; 3] {
    let (mut rows, mut k) = ([[0.0; STENCIL]; 3], 1);
    let middle = binomial(2 * RADIUS, RADIUS);
    while k <= RADIUS {
        let term = sign(k + 1) * binomial(2 * RADIUS, RADIUS + k);
        let first = term / (middle * k as f64);
        let second = 2.0 * first / k as f64;
        (rows[0][RADIUS - k], rows[0][RADIUS + k]) = (-first, first);
        (rows[1][RADIUS - k], rows[1][RADIUS + k]) = (second, second);
        (rows[2][RADIUS - k], rows[2][RADIUS + k]) = (term, term);
        rows[1][RADIUS] -= 2.0 * second;
        k += 1;
    }
    rows[2][RADIUS] = -middle;
    rows
}

/// The barycentric weights of the central 2, 4, … 16 of sixteen even nodes.
const BARYCENTRIC: [[f64; POINTS]; POINTS / 2] = {
    let (mut rows, mut half) = ([[0.0; POINTS]; POINTS / 2], 1);
    while half <= POINTS / 2 {
        let mut k = 0;
        while k < 2 * half {
            rows[half - 1][POINTS / 2 - half + k] = sign(k) * binomial(2 * half - 1, k);
            k += 1;
        }
        half += 1;
    }
    rows
};

/// A place between the node `cell` and the next.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub cell: usize,
    pub share: f64,
}

impl Place {
    /// The weights of the sixteen nodes from `cell − 7` in the polynomial through `half` on each side.
    #[inline(always)]
    fn weights(self, half: usize) -> [f64; POINTS] {
        let (share, row) = (self.share.clamp(1e-15, 1.0 - 1e-15), &BARYCENTRIC[half - 1]);
        let terms: [f64; POINTS] =
            std::array::from_fn(|k| row[k] / (share + (RADIUS as f64 - k as f64)));
        let inverse = sum(terms).recip();
        terms.map(|term| term * inverse)
    }

    /// The polynomial through `half` of the `padded` values on each side. They start seven nodes
    /// before the mesh, and are finite.
    #[inline(always)]
    fn interpolate(self, padded: &[f64], half: usize) -> f64 {
        let (values, weights) = (&padded[self.cell..][..POINTS], self.weights(half));
        let base = values[RADIUS];
        base + sum(std::array::from_fn(|k| weights[k] * (values[k] - base)))
    }

    /// The straight line between two of `values`.
    #[inline(always)]
    pub(crate) fn join(self, values: &[f64]) -> f64 {
        (1.0 - self.share) * values[self.cell] + self.share * values[self.cell + 1]
    }
}

#[inline(always)]
fn sum(terms: [f64; POINTS]) -> f64 {
    let eight: [f64; 8] = std::array::from_fn(|k| terms[k] + terms[k + 8]);
    let four: [f64; 4] = std::array::from_fn(|k| eight[k] + eight[k + 4]);
    (four[0] + four[2]) + (four[1] + four[3])
}

/// Ascending states, at least [`STENCIL`] of them.
#[derive(Clone, Debug)]
pub(crate) struct Mesh {
    /// The states, with [`RADIUS`] more beyond each end.
    padded: Vec<f64>,
    /// The first and second derivative of the state by the index.
    pub widths: Vec<f64>,
    pub bends: Vec<f64>,
    is_even: bool,
}

impl Mesh {
    pub(crate) fn even(low: f64, spacing: f64, len: usize) -> Self {
        let state = |index: usize| low + (index as f64 - RADIUS as f64) * spacing;
        Self {
            padded: (0..len + 2 * RADIUS).map(state).collect(),
            widths: vec![spacing; len],
            bends: vec![0.0; len],
            is_even: true,
        }
    }

    pub(crate) fn graded(states: &[f64]) -> Self {
        let beyond = |[inner, middle, end]: [f64; 3]| {
            let ratio = (end - middle) / (middle - inner);
            (0..RADIUS).scan((end, end - middle), move |(state, step), _| {
                *step *= ratio;
                *state += *step;
                Some(*state)
            })
        };
        let last = states.len() - 1;
        let mut padded: Vec<f64> = beyond([2, 1, 0].map(|k| states[k])).collect();
        padded.reverse();
        padded.extend(states);
        padded.extend(beyond([2, 1, 0].map(|k| states[last - k])));
        let derivative = |order: usize| {
            let at = |near: &[f64]| {
                let terms = near.iter().zip(DIFFERENCES[order]);
                terms.map(|(x, weight)| (x - near[RADIUS]) * weight).sum()
            };
            padded.windows(STENCIL).map(at).collect()
        };
        Self {
            widths: derivative(0),
            bends: derivative(1),
            padded,
            is_even: false,
        }
    }

    /// The same mesh, moved along the line.
    pub(crate) fn shifted(mut self, shift: f64) -> Self {
        self.padded.iter_mut().for_each(|state| *state += shift);
        self
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.widths.len()
    }

    #[inline]
    pub(crate) fn states(&self) -> &[f64] {
        &self.padded[RADIUS..RADIUS + self.len()]
    }

    /// The density at each node, from its mass.
    pub(crate) fn densities(&self, masses: &[f64]) -> Vec<f64> {
        let nodes = masses.iter().zip(&self.widths);
        nodes.map(|(mass, width)| mass / width).collect()
    }

    /// Where `state` lies. `None` outside the mesh.
    #[inline(always)]
    pub(crate) fn locate(&self, state: f64) -> Option<Place> {
        let (states, last) = (self.states(), self.len() - 1);
        if !(states[0]..=states[last]).contains(&state) {
            return None;
        }
        let cell = if self.is_even {
            ((state - states[0]) / self.widths[0]) as usize
        } else {
            states.partition_point(|&node| node <= state) - 1
        };
        let cell = cell.min(last - 1);
        let gap = states[cell + 1] - states[cell];
        let share = (state - states[cell]) / gap;
        let mut place = Place { cell, share };
        if !self.is_even {
            for _ in 0..6 {
                let miss = state - place.interpolate(&self.padded, POINTS / 2);
                place.share = (place.share + miss / place.join(&self.widths)).clamp(0.0, 1.0);
                if miss.abs() < 1e-11 * gap {
                    break;
                }
            }
        }
        Some(place)
    }

    /// Adds a point's mass to the nodes round it, so that every smooth function keeps its integral.
    #[inline]
    pub(crate) fn deposit(&self, place: Place, mass: f64, masses: &mut [f64]) {
        let half = (place.cell + 1).min(self.len() - 1 - place.cell);
        let half = half.min(POINTS / 2);
        let weights = &place.weights(half)[POINTS / 2 - half..POINTS / 2 + half];
        for (slot, weight) in masses[place.cell + 1 - half..].iter_mut().zip(weights) {
            *slot += mass * weight;
        }
    }
}

/// A function on a mesh, known by its logarithm wherever it is positive.
pub(crate) struct LogCurve {
    padded: Vec<f64>,
    /// How many nodes on each side of a cell have a logarithm, up to eight.
    room: Vec<usize>,
}

impl LogCurve {
    /// A value that is not finite marks a node as unknown.
    pub(crate) fn new(logs: &[f64]) -> Self {
        let mut padded = vec![0.0; logs.len() + 2 * RADIUS];
        let (mut room, mut run) = (vec![0; logs.len()], 0);
        for (node, &log) in logs.iter().enumerate() {
            run = if log.is_finite() { run + 1 } else { 0 };
            room[node] = run.min(POINTS / 2);
            padded[node + RADIUS] = if log.is_finite() { log } else { 0.0 };
        }
        run = 0;
        for (room, log) in room.iter_mut().zip(logs).rev() {
            *room = run.min(*room);
            run = if log.is_finite() { run + 1 } else { 0 };
        }
        Self { padded, room }
    }

    /// The logarithm at a place, unless a node beside it is unknown.
    #[inline(always)]
    pub(crate) fn at(&self, place: Place) -> Option<f64> {
        match self.room[place.cell] {
            0 if place.share < 1e-6 && self.room[place.cell.max(1) - 1] > 0 => {
                Some(self.padded[place.cell + RADIUS])
            }
            0 if place.share > 1.0 - 1e-6 && self.room[place.cell + 1] > 0 => {
                Some(self.padded[place.cell + 1 + RADIUS])
            }
            0 => None,
            half => Some(place.interpolate(&self.padded, half)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_graded_mesh_interpolates_and_deposits_smooth_functions() {
        let states: Vec<f64> = (0..60).map(|k| (0.1 * f64::from(k)).exp()).collect();
        let mesh = Mesh::graded(&states);
        let curve = LogCurve::new(&states.iter().map(|x| x.sqrt()).collect::<Vec<_>>());
        for state in [3.3, 20.0, states[30], 111.0] {
            let place = mesh.locate(state).unwrap();
            assert!((curve.at(place).unwrap() - state.sqrt()).abs() < 1e-12);
            let mut masses = vec![0.0; 60];
            mesh.deposit(place, 2.0, &mut masses);
            let integral: f64 = masses.iter().zip(&states).map(|(m, x)| m / x).sum();
            assert!((integral - 2.0 / state).abs() < 1e-12);
        }
        assert!((mesh.widths[30] - 0.1 * states[30]).abs() < 1e-12);
        assert!((mesh.bends[30] - 0.01 * states[30]).abs() < 1e-12);
    }
}
