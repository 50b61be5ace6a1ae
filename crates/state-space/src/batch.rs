//! Batches of states going into a model, and of arguments coming out.

/// A batch of states stored by coordinate, so that loops over the batch vectorise.
#[derive(Clone, Copy, Debug)]
pub struct States<'a> {
    values: &'a [f64],
    len: usize,
    stride: usize,
}

impl<'a> States<'a> {
    /// `len` states: all first coordinates, then all second ones, and so on.
    #[inline]
    pub fn new(values: &'a [f64], len: usize) -> Self {
        Self {
            values,
            len,
            stride: len,
        }
    }

    /// A batch of one state.
    #[inline]
    pub fn single(state: &'a [f64]) -> Self {
        Self::new(state, 1)
    }

    /// The batch for the initial stage, whose arguments depend on no state.
    #[inline]
    pub fn none() -> Self {
        Self::new(&[], 1)
    }

    /// The states of this batch that lie in `range`.
    #[inline]
    pub fn slice(self, range: std::ops::Range<usize>) -> Self {
        let values = self.values.get(range.start..).unwrap_or_default();
        Self {
            values,
            len: range.len(),
            stride: self.stride,
        }
    }

    /// The number of states in the batch.
    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    /// Whether the batch holds no state.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    /// One coordinate of every state.
    #[inline]
    pub fn coordinate(self, index: usize) -> &'a [f64] {
        &self.values[index * self.stride..][..self.len]
    }
}

/// One quantity across a batch of states.
#[derive(Clone, Copy, Debug)]
pub enum Values<'a> {
    /// The same for every state.
    Uniform(f64),
    /// One value for each state.
    Varying(&'a [f64]),
}

impl Values<'_> {
    /// Lets a batch of one stand beside a batch of any length.
    #[inline]
    pub(crate) fn spread(self) -> Self {
        match self {
            Values::Varying(&[only]) => Values::Uniform(only),
            _ => self,
        }
    }

    /// The value for one state of the batch.
    #[inline]
    pub fn at(self, index: usize) -> f64 {
        match self {
            Values::Uniform(value) => value,
            Values::Varying(values) => values[index],
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Slot {
    Uniform(f64),
    Column(usize),
}

/// The arguments of one entry across a batch of states, in storage that the caller reuses.
///
/// A model calls [`begin`](Self::begin), computes in [`columns_mut`](Self::columns_mut), and says
/// where each argument is. NaN means that the formula is undefined at that state.
#[derive(Clone, Debug, Default)]
pub struct Arguments {
    slots: Vec<Slot>,
    columns: Vec<f64>,
    batch_len: usize,
}

impl Arguments {
    /// Starts `count` arguments for a batch of `batch_len` states.
    #[inline]
    pub fn begin(&mut self, count: usize, batch_len: usize) {
        self.slots.clear();
        self.slots.resize(count, Slot::Uniform(f64::NAN));
        self.batch_len = batch_len;
    }

    /// Room for `count` columns of the batch's length, end to end, for results and working.
    #[inline]
    pub fn columns_mut(&mut self, count: usize) -> &mut [f64] {
        let needed = count * self.batch_len;
        if self.columns.len() < needed {
            self.columns.resize(needed, 0.0);
        }
        &mut self.columns[..needed]
    }

    /// Gives an argument one value for the whole batch.
    #[inline]
    pub fn set_uniform(&mut self, argument: usize, value: f64) {
        self.slots[argument] = Slot::Uniform(value);
    }

    /// Says that an argument's values are in one of the columns.
    #[inline]
    pub fn set_column(&mut self, argument: usize, column: usize) {
        self.slots[argument] = Slot::Column(column);
    }

    /// The number of arguments.
    #[inline]
    pub fn count(&self) -> usize {
        self.slots.len()
    }

    /// The number of states in the batch.
    #[inline]
    pub fn batch_len(&self) -> usize {
        self.batch_len
    }

    /// The first three arguments, which is as many as a law has unless it is compound. Absent ones are NaN.
    #[inline]
    pub fn leading(&self) -> [Values<'_>; 3] {
        std::array::from_fn(|argument| {
            if argument < self.count() {
                self.get(argument)
            } else {
                Values::Uniform(f64::NAN)
            }
        })
    }

    /// One argument across the batch.
    #[inline]
    pub fn get(&self, argument: usize) -> Values<'_> {
        match self.slots[argument] {
            Slot::Uniform(value) => Values::Uniform(value),
            Slot::Column(column) => {
                Values::Varying(&self.columns[column * self.batch_len..][..self.batch_len])
            }
        }
    }
}
