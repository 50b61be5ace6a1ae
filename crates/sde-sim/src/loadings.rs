//! The Gaussian part of a move.

use state_space::{Arguments, Values, factor_semidefinite};

#[derive(Clone, Copy, Debug)]
enum Size {
    Uniform(f64),
    /// Where the column starts.
    Varying(usize),
}

/// The sparse matrix L in x = m + L z, across a batch, where z holds independent standard normals.
#[derive(Clone, Debug, Default)]
pub struct Loadings {
    len: usize,
    noises: usize,
    /// The target, the noise and the size of each element that is not zero.
    elements: Vec<(usize, usize, Size)>,
    columns: Vec<f64>,
    covariance: Vec<f64>,
    factor: Vec<f64>,
    pivots: Vec<usize>,
}

impl Loadings {
    /// The length of z.
    pub fn noises(&self) -> usize {
        self.noises
    }

    /// The row, the column and the values of each element that is not zero.
    pub fn elements(&self) -> impl Iterator<Item = (usize, usize, Values<'_>)> {
        self.elements.iter().map(|&(target, noise, size)| {
            let values = match size {
                Size::Uniform(value) => Values::Uniform(value),
                Size::Varying(start) => Values::Varying(&self.columns[start..][..self.len]),
            };
            (target, noise, values)
        })
    }

    /// Adds L z to `out`. Both `z` and `out` are stored by coordinate.
    pub fn apply(&self, z: &[f64], out: &mut [f64]) {
        let len = self.len;
        for (target, noise, sizes) in self.elements() {
            let pairs = out[target * len..][..len].iter_mut().zip(&z[noise * len..]);
            match sizes {
                Values::Uniform(size) => pairs.for_each(|(x, z)| *x += size * z),
                Values::Varying(sizes) => {
                    pairs.zip(sizes).for_each(|((x, z), size)| *x += size * z)
                }
            }
        }
    }

    pub(crate) fn begin(&mut self, len: usize) {
        (self.len, self.noises) = (len, 0);
        self.elements.clear();
        self.columns.clear();
    }

    /// Gives one target a noise of its own. A negative sd becomes NaN.
    pub(crate) fn push_normal(&mut self, target: usize, sd: Values<'_>) {
        let checked = |sd: f64| if sd < 0.0 { f64::NAN } else { sd };
        let size = match sd {
            Values::Uniform(0.0) => return,
            Values::Uniform(sd) => Size::Uniform(checked(sd)),
            Values::Varying(sds) => {
                self.columns.extend(sds.iter().copied().map(checked));
                Size::Varying(self.columns.len() - self.len)
            }
        };
        self.elements.push((target, self.noises, size));
        self.noises += 1;
    }

    /// Gives the targets of a joint normal entry their noises. A bad covariance becomes NaN.
    pub(crate) fn push_joint(&mut self, targets: &[usize], arguments: &Arguments) {
        let size = targets.len();
        let place = |at: usize, first: usize| (targets[at / size], first + at % size);
        if shares_covariance(size, arguments) {
            let rank = self.factor_at(size, arguments, 0);
            for (at, &value) in self.factor.iter().enumerate().filter(|(_, v)| **v != 0.0) {
                let (target, noise) = place(at, self.noises);
                self.elements.push((target, noise, Size::Uniform(value)));
            }
            self.noises += rank;
            return;
        }
        let start = self.columns.len();
        self.columns.resize(start + size * size * self.len, 0.0);
        for index in 0..self.len {
            self.factor_at(size, arguments, index);
            for (at, &value) in self.factor.iter().enumerate() {
                self.columns[start + at * self.len + index] = value;
            }
        }
        for at in 0..size * size {
            let (target, noise) = place(at, self.noises);
            self.elements
                .push((target, noise, Size::Varying(start + at * self.len)));
        }
        self.noises += size;
    }

    fn factor_at(&mut self, size: usize, arguments: &Arguments, index: usize) -> usize {
        self.covariance.clear();
        self.covariance
            .extend((size..arguments.count()).map(|argument| arguments.get(argument).at(index)));
        self.factor.resize(size * size, 0.0);
        self.pivots.resize(size, 0);
        factor_semidefinite(&self.covariance, &mut self.factor, &mut self.pivots).unwrap_or_else(
            || {
                self.factor.fill(f64::NAN);
                size
            },
        )
    }
}

/// Whether a joint normal entry of `size` targets has one covariance for the whole batch.
pub(crate) fn shares_covariance(size: usize, arguments: &Arguments) -> bool {
    arguments.batch_len() == 1
        || (size..arguments.count())
            .all(|argument| matches!(arguments.get(argument), Values::Uniform(_)))
}
