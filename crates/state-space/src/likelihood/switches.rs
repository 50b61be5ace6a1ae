//! Where a row's likelihood is not smooth: the model's own kinks, and the corners of its laws.

use crate::{
    Arguments, Context, Corner, Dependence, Entry, EntryId, Evaluator, Form, Model, Row, States,
};

impl Entry {
    /// Shows `visit` the corners of the law that move with the state.
    fn visit_moving_corners(&self, visit: &mut dyn FnMut(Corner)) {
        if let Form::Draw(law) = self.form() {
            law.visit_corners(0, &mut |corner| {
                if self.dependence()[corner.argument] != Dependence::Constant {
                    visit(corner);
                }
            });
        }
    }

    /// The number of functions that [`Evaluator::likelihood_switches`] gives.
    pub fn likelihood_switch_count(&self) -> usize {
        let mut count = self.switch_count();
        self.visit_moving_corners(&mut |_| count += 1);
        count
    }

    /// Whether the likelihood of a reading has a kink or a jump, from an argument or from the law.
    pub fn has_likelihood_kinks(&self) -> bool {
        self.has_kinks() || self.likelihood_switch_count() > self.switch_count()
    }
}

impl Evaluator {
    /// The functions that change sign wherever a prepared observation entry's likelihood is not smooth:
    /// its [switches](Model::switches), and then the reading less each [corner](crate::Law::corners)
    /// that moves with the state. Without a reading those are 1.
    pub fn likelihood_switches<M: Model + ?Sized>(
        &mut self,
        model: &M,
        id: EntryId,
        row: &Row<'_>,
        states: States<'_>,
    ) -> &Arguments {
        let entry = model.layout().entry(id);
        let (own, count, len) = (
            entry.switch_count(),
            entry.likelihood_switch_count(),
            states.len(),
        );
        if own == count {
            return self.switches(model, id, row, states);
        }
        let context = Context::new(row, &self.constants[id.stage as usize]);
        let (values, joined) = (&mut self.arguments, &mut self.joined);
        joined.begin(count, len);
        let mut next = 0;
        let mut push = |value_at: &dyn Fn(usize) -> f64| {
            let column = &mut joined.columns_mut(count)[next * len..][..len];
            (column.iter_mut().enumerate()).for_each(|(index, value)| *value = value_at(index));
            joined.set_column(next, next);
            next += 1;
        };
        model.switches(id, context, states, values);
        for switch in (0..own).map(|switch| values.get(switch)) {
            push(&|index| switch.at(index));
        }
        model.arguments(id, context, states, values);
        let reading = row.observations()[entry.targets()[0]];
        entry.visit_moving_corners(&mut |corner| {
            let place = values.get(corner.argument);
            push(&|index| reading.map_or(1.0, |reading| reading - place.at(index)));
        });
        &self.joined
    }
}
