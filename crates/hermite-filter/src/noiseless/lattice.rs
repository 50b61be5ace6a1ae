//! A sheared lattice over the start's coordinates, of which only the nodes near mass exist.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use nalgebra::SMatrix;
use state_space::Bounds;

use crate::noiseless::paths::PathEnds;
use crate::noiseless::start::{MAX_RANK, StartPoint};

pub(crate) type StartMatrix = SMatrix<f64, MAX_RANK, MAX_RANK>;
pub(crate) type NodeIndex = [i64; MAX_RANK];

/// Speed: new nodes are run from the first row, which costs no less for a few than for a batch.
const LEAST_GROWTH: [i64; MAX_RANK + 1] = [1, 12, 2, 1, 1];
/// Stands for a neighbour that does not exist.
const ABSENT: u32 = u32::MAX;
/// Margin: a parabola's peak lies at most an eighth of its second difference above the nearest node. This
/// allows for peaks that are nearly three times sharper.
const RISE_PER_CURVATURE: f64 = 0.35;
/// Margin: towards a missing neighbour the log-density may climb this many times its last step.
const RISE_PER_SLOPE: f64 = 2.0;

/// Which nodes exist. Rows seldom change this, so copies of a lattice share it.
#[derive(Clone, Debug)]
struct NodeTable {
    indices: Vec<NodeIndex>,
    places: HashMap<NodeIndex, u32>,
    /// The node below and the node above along each axis.
    neighbours: Vec<[[u32; 2]; MAX_RANK]>,
}

/// The nodes origin + steps · index.
#[derive(Clone, Debug)]
pub(crate) struct StartLattice {
    pub rank: usize,
    pub origin: StartPoint,
    /// The identity past the axes in use.
    pub steps: StartMatrix,
    table: Arc<NodeTable>,
    pub ends: PathEnds,
    /// The nodes near which there was mass when it was last found.
    pub live: Vec<usize>,
    /// The nodes whose cells the next finer lattice has filled.
    pub is_filled: Vec<bool>,
}

impl StartLattice {
    /// A lattice that has no nodes yet.
    pub(crate) fn new(rank: usize, origin: StartPoint, steps: StartMatrix) -> Self {
        let table = Arc::new(NodeTable {
            indices: Vec::new(),
            places: HashMap::new(),
            neighbours: Vec::new(),
        });
        Self {
            rank,
            origin,
            steps,
            table,
            ends: PathEnds::default(),
            live: Vec::new(),
            is_filled: Vec::new(),
        }
    }

    pub(crate) fn indices(&self) -> &[NodeIndex] {
        &self.table.indices
    }

    pub(crate) fn point(&self, node: usize) -> StartPoint {
        self.origin
            + self.steps * StartPoint::from(self.table.indices[node].map(|index| index as f64))
    }

    /// The points of the nodes from `first` on.
    pub(crate) fn points_from(&self, first: usize) -> Vec<StartPoint> {
        (first..self.indices().len())
            .map(|node| self.point(node))
            .collect()
    }

    /// The highest log-density, and its node.
    pub(crate) fn peak(&self) -> (f64, usize) {
        let higher = |best: (f64, usize), (&log, node): (&f64, usize)| {
            if log > best.0 { (log, node) } else { best }
        };
        self.ends
            .logs
            .iter()
            .zip(0..)
            .fold((f64::NEG_INFINITY, 0), higher)
    }

    /// Adds a node unless it exists. Its path is yet to be run.
    pub(crate) fn insert(&mut self, index: NodeIndex) {
        if self.table.places.contains_key(&index) {
            return;
        }
        let table = Arc::make_mut(&mut self.table);
        let (node, mut links) = (table.indices.len() as u32, [[ABSENT; 2]; MAX_RANK]);
        for (axis, links) in links[..self.rank].iter_mut().enumerate() {
            for (side, shift) in [-1, 1].into_iter().enumerate() {
                if let Some(&other) = table.places.get(&shifted(index, axis, shift)) {
                    (
                        links[side],
                        table.neighbours[other as usize][axis][1 - side],
                    ) = (other, node);
                }
            }
        }
        table.places.insert(index, node);
        table.indices.push(index);
        table.neighbours.push(links);
        self.is_filled.push(false);
    }

    /// Adds the nodes that lie in the cells of some nodes of another lattice, and at least one for each.
    pub(crate) fn fill_cells(&mut self, parent: &Self, nodes: &[usize]) {
        let inverse = self.steps.try_inverse().unwrap_or_default();
        let to_parent = parent.steps.try_inverse().unwrap_or_default() * self.steps;
        let radius = (inverse * parent.steps).abs()
            * StartPoint::from_fn(|axis, _| 0.5 * f64::from(axis < self.rank));
        for &node in nodes {
            let centre = inverse * (parent.point(node) - self.origin);
            self.insert(centre.map(|place| place.round() as i64).into());
            let (low, high) = (
                (centre - radius).map(f64::ceil),
                (centre + radius).map(f64::floor),
            );
            if !low.iter().zip(&high).all(|(low, high)| low <= high) {
                continue;
            }
            let mut at = low;
            loop {
                if (to_parent * (at - centre)).amax() <= 0.5 {
                    self.insert(at.map(|place| place as i64).into());
                }
                let Some(axis) = (0..self.rank).find(|&axis| at[axis] < high[axis]) else {
                    break;
                };
                at[axis] += 1.0;
                (0..axis).for_each(|earlier| at[earlier] = low[earlier]);
            }
        }
    }

    pub(crate) fn has_all_neighbours(&self, node: usize) -> bool {
        !self.table.neighbours[node][..self.rank]
            .as_flattened()
            .contains(&ABSENT)
    }

    /// Adds a node's missing neighbours, and `reach` nodes in each direction in which the density climbs.
    pub(crate) fn surround(&mut self, node: usize, reach: i64) {
        let (index, log) = (self.table.indices[node], self.ends.logs[node]);
        for axis in 0..self.rank {
            let sides = self.sides(node, axis);
            for (side, direction) in [-1, 1]
                .into_iter()
                .enumerate()
                .filter(|&(side, _)| sides[side].is_none())
            {
                let length = if sides[1 - side].is_some_and(|behind| behind < log) {
                    reach.max(LEAST_GROWTH[self.rank])
                } else {
                    LEAST_GROWTH[self.rank]
                };
                (1..=length).for_each(|k| self.insert(shifted(index, axis, direction * k)));
            }
        }
    }

    /// The log-densities on each side of a node, where there are nodes whose paths have been run.
    pub(crate) fn sides(&self, node: usize, axis: usize) -> [Option<f64>; 2] {
        self.table.neighbours[node][axis].map(|other| self.ends.logs.get(other as usize).copied())
    }

    /// The range of a state over the live nodes, and its largest change between two of them that are neighbours.
    pub(crate) fn extent(&self, state: usize) -> Option<(Bounds, f64)> {
        let (values, logs) = (self.ends.batch().coordinate(state), &self.ends.logs);
        let (mut range, mut step) = (Bounds::new(f64::INFINITY, f64::NEG_INFINITY), 0.0_f64);
        for &node in self.live.iter().filter(|&&node| logs[node].is_finite()) {
            range = Bounds::new(range.low.min(values[node]), range.high.max(values[node]));
            let above = self.table.neighbours[node]
                .iter()
                .map(|links| links[1] as usize);
            let above = above.filter(|&other| logs.get(other).is_some_and(|log| log.is_finite()));
            step = above.fold(step, |step, other| {
                step.max((values[other] - values[node]).abs())
            });
        }
        (range.low <= range.high).then_some((range, step))
    }

    /// An upper estimate of the log-density in a node's cell. A peak between nodes shows as a parabola.
    pub(crate) fn ceiling(&self, node: usize) -> f64 {
        let log = self.ends.logs[node];
        let rise = |axis: usize| match self.sides(node, axis) {
            [Some(below), Some(above)] if below <= log && above <= log => {
                // Beside the edge of the support, only the other side tells the scale.
                let finite = |side: f64, other: f64| if side.is_finite() { side } else { other };
                RISE_PER_CURVATURE * (2.0 * log - finite(below, above) - finite(above, below))
            }
            [Some(behind), None] | [None, Some(behind)] if behind < log => {
                RISE_PER_SLOPE * (log - behind)
            }
            _ => 0.0,
        };
        log + (0..self.rank)
            .map(rise)
            .filter(|rise| rise.is_finite())
            .sum::<f64>()
    }

    /// Minus the mean Hessian of the log-density, in steps, over the live nodes whose cells may reach `least`.
    pub(crate) fn curvature(&self, least: f64) -> StartMatrix {
        let (mut sums, mut counts) = (StartMatrix::zeros(), StartMatrix::zeros());
        for &node in self
            .live
            .iter()
            .filter(|&&node| self.ceiling(node) >= least)
        {
            let (log, links) = (self.ends.logs[node], &self.table.neighbours[node]);
            let slope = |node: u32, axis: usize| {
                let [below, above] = (node != ABSENT).then(|| self.sides(node as usize, axis))?;
                Some(0.5 * (above? - below?))
            };
            for (first, second) in
                (0..self.rank).flat_map(|first| (0..=first).map(move |second| (first, second)))
            {
                let difference = match self.sides(node, first) {
                    [Some(below), Some(above)] if first == second => {
                        Some(2.0 * log - below - above)
                    }
                    _ if first == second => None,
                    _ => slope(links[first][0], second)
                        .zip(slope(links[first][1], second))
                        .map(|(below, above)| 0.5 * (below - above)),
                };
                if let Some(difference) = difference.filter(|difference| difference.is_finite()) {
                    sums[(first, second)] += difference;
                    counts[(first, second)] += 1.0;
                }
            }
        }
        let mut mean = sums.zip_map(&counts, |sum, count: f64| sum / count.max(1.0));
        mean.fill_upper_triangle_with_lower_triangle();
        mean
    }
}

fn shifted(mut index: NodeIndex, axis: usize, shift: i64) -> NodeIndex {
    index[axis] += shift;
    index
}
