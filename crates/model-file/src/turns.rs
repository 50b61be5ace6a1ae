//! Finds the times between two rows at which a diffusion's formulas turn sharply.
//!
//! A pulse or a ramp is a function such as `abs`, `exp` or `tanh` of something that passes through zero,
//! as `t - 33` does. Interval arithmetic finds those zeros however long the gap is.

use formula::{Expr, Function, Interval};
use state_space::Row;

use crate::analysis::whole_crossings;
use crate::document::{Meaning, Scope};
use crate::{Parameter, Variable};

/// The most functions that are watched, and the most times listed for one row.
const MAX_MARKERS: usize = 1000;
const MAX_TURNS: usize = 10_000;
/// From this many halvings on, only a change of sign is followed: a double zero never stops looking possible.
const SEARCH_DEPTH: u32 = 12;
const FULL_DEPTH: u32 = 50;

/// Functions of the running time, and not of the state, whose zeros are the turns.
#[derive(Debug, Default)]
pub(crate) struct Markers(Vec<Expr>);

impl Markers {
    /// Adds those of `expr`, which `is_sharpened` if it is inside anything but sums, products and waves.
    pub(crate) fn add(&mut self, expr: &Expr, is_sharpened: bool, scope: &Scope) {
        use Function::{Clamp, Cos, Floor, Interp, Less, LessOrEqual, Max, Min, Mod, Sin};
        match expr {
            Expr::Name(_) | Expr::Sum(_) if is_sharpened => self.keep(expr.clone(), scope),
            Expr::Call(Sin | Cos, angle) if is_sharpened => {
                for wave in [Sin, Cos] {
                    self.keep(Expr::call(wave, angle.clone()), scope);
                }
            }
            Expr::Call(Floor | Mod, arguments) => self.keep(whole_crossings(arguments), scope),
            Expr::Call(Interp, arguments) => {
                for point in arguments[1..].iter().step_by(2) {
                    self.keep(arguments[0].clone() - point.clone(), scope);
                }
            }
            Expr::Call(Min | Max | Clamp | Less | LessOrEqual, arguments) => {
                for bound in &arguments[1..] {
                    self.keep(arguments[0].clone() - bound.clone(), scope);
                }
            }
            _ => {}
        }
        for (place, child) in expr.children().enumerate() {
            let is_sharpened = match expr {
                Expr::Call(Sin | Cos, _) => false,
                Expr::Call(..) | Expr::Pow(..) => true,
                Expr::Div(..) => is_sharpened || place == 1,
                _ => is_sharpened,
            };
            self.add(child, is_sharpened, scope);
        }
    }

    fn keep(&mut self, marker: Expr, scope: &Scope) {
        let names = marker.names();
        let meanings = || names.iter().map(|&name| scope[name]);
        if meanings().any(|meaning| meaning == Meaning::Variable(Variable::Time))
            && !meanings().any(|meaning| matches!(meaning, Meaning::Variable(Variable::State(_))))
            && self.0.len() < MAX_MARKERS
            && !self.0.contains(&marker)
        {
            self.0.push(marker.clone());
        }
    }

    /// Appends their zeros as times since the row before `row`, and sorts `out`.
    pub(crate) fn find(
        &self,
        scope: &Scope,
        parameters: &[Parameter],
        row: &Row<'_>,
        out: &mut Vec<f64>,
    ) {
        for marker in self.0.iter().filter(|_| row.dt() > 0.0) {
            let search = Search {
                marker,
                scope,
                parameters,
                row,
            };
            search.descend([0.0, row.dt()], 0, out);
        }
        out.sort_by(f64::total_cmp);
        out.dedup_by(|later, earlier| *later - *earlier <= 1e-12 * row.dt());
    }
}

struct Search<'a> {
    marker: &'a Expr,
    scope: &'a Scope,
    parameters: &'a [Parameter],
    row: &'a Row<'a>,
}

impl Search<'_> {
    fn descend(&self, [from, to]: [f64; 2], depth: u32, out: &mut Vec<f64>) {
        let is_possible = if depth < SEARCH_DEPTH {
            self.may_change_sign(from, to)
        } else {
            let (first, last) = (self.at(from), self.at(to));
            first != last && (first <= 0.0 && last >= 0.0 || first >= 0.0 && last <= 0.0)
        };
        if !is_possible || out.len() >= MAX_TURNS {
            return;
        }
        let middle = 0.5 * (from + to);
        if depth == FULL_DEPTH {
            return out.push(middle);
        }
        self.descend([from, middle], depth + 1, out);
        self.descend([middle, to], depth + 1, out);
    }

    fn may_change_sign(&self, from: f64, to: f64) -> bool {
        let range_of = |name: &str| {
            let ends = [self.value(name, from)?, self.value(name, to)?];
            Some(Interval::new(ends[0], ends[1]))
        };
        (self.marker.enclose(&range_of))
            .is_ok_and(|range| range.contains(0.0) && range.low() < range.high())
    }

    fn at(&self, elapsed: f64) -> f64 {
        (self.marker.evaluate_with(&|name| self.value(name, elapsed))).unwrap_or(f64::NAN)
    }

    fn value(&self, name: &str, elapsed: f64) -> Option<f64> {
        let row = self.row;
        let value = match self.scope[name] {
            Meaning::Parameter(number) => self.parameters[number].value,
            Meaning::Variable(Variable::Time) => row.time() - (row.dt() - elapsed),
            Meaning::Variable(Variable::Step) => row.dt(),
            Meaning::Variable(Variable::Index) => row.index() as f64,
            Meaning::Variable(Variable::Input(number)) => *row.inputs().get(number)?,
            Meaning::Variable(_) | Meaning::Infinity | Meaning::Definition(_) => return None,
        };
        value.is_finite().then_some(value)
    }
}
