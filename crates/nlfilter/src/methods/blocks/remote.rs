//! Questions to one block's smoothed beliefs, while the other blocks' are being visited too.
//!
//! A smoother lends each belief only during its visit, so the blocks' visits cannot be interleaved on one
//! thread. At the first question, a block's smoother runs again on a thread that waits at each row. Only
//! one thread works at a time, and runs that want only moments start none.

use std::cell::{Cell, OnceCell};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{Builder, Scope};

use state_space::{Belief, Error, ErrorKind, Estimate, Result, Smoother, StateFunction, States};

use crate::methods::Engine;

const LOST: ErrorKind = ErrorKind::Unavailable {
    quantity: "an independent block's smoothed law, for want of a thread",
};

enum Question {
    Quantile(usize, f64),
    Density(usize, Vec<f64>),
    Expectation,
    /// The function's values, at the states that were asked about.
    Values(Vec<f64>),
}

enum Reply {
    Answer(Result<Vec<f64>>),
    /// States, by coordinate, at which an expectation needs its function.
    States(Vec<f64>),
}

type Link = (Sender<(usize, Question)>, Receiver<Reply>);

pub(super) struct Remote<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    engine: Cell<Option<&'scope mut Engine>>,
    link: OnceCell<Link>,
}

/// One row of a [`Remote`].
pub(super) struct RemoteBelief<'a, 'scope, 'env> {
    remote: &'a Remote<'scope, 'env>,
    position: usize,
    estimate: &'a Estimate,
}

impl<'scope, 'env> Remote<'scope, 'env> {
    pub(super) fn new(scope: &'scope Scope<'scope, 'env>, engine: &'scope mut Engine) -> Self {
        Self {
            scope,
            engine: Cell::new(Some(engine)),
            link: OnceCell::new(),
        }
    }

    /// Rows must be taken from the last to the first.
    pub(super) fn at<'a>(
        &'a self,
        position: usize,
        estimate: &'a Estimate,
    ) -> RemoteBelief<'a, 'scope, 'env> {
        RemoteBelief {
            remote: self,
            position,
            estimate,
        }
    }

    fn link(&self) -> &Link {
        self.link.get_or_init(|| {
            let ((asker, questions), (replier, replies)) = (channel(), channel());
            if let Some(engine) = self.engine.take() {
                // A thread that cannot start drops its ends of the channels, which the asker sees.
                let _ = Builder::new()
                    .spawn_scoped(self.scope, move || serve(engine, &questions, &replier));
            }
            (asker, replies)
        })
    }
}

fn serve(engine: &mut Engine, questions: &Receiver<(usize, Question)>, replies: &Sender<Reply>) {
    let mut waiting = None;
    let outcome = engine.smooth(&mut |position, belief| {
        loop {
            let (wanted, question) = waiting
                .take()
                .map_or_else(|| questions.recv(), Ok)
                .map_err(|_| LOST)?;
            if wanted < position {
                waiting = Some((wanted, question));
                return Ok(());
            }
            let answer = match question {
                Question::Quantile(state, probability) => {
                    belief.quantile(state, probability).map(|it| vec![it])
                }
                Question::Density(state, points) => {
                    let mut densities = vec![0.0; points.len()];
                    belief
                        .density(state, &points, &mut densities)
                        .map(|()| densities)
                }
                Question::Expectation | Question::Values(_) => {
                    let coordinates = 0..belief.estimate().mean().len();
                    let value = belief.expectation(&mut |states, out| {
                        let values = coordinates
                            .clone()
                            .flat_map(|it| states.coordinate(it))
                            .copied();
                        let _ = replies.send(Reply::States(values.collect()));
                        match questions.recv() {
                            Ok((_, Question::Values(values))) => out.copy_from_slice(&values),
                            _ => out.fill(f64::NAN),
                        }
                    });
                    value.map(|it| vec![it])
                }
            };
            replies.send(Reply::Answer(answer)).map_err(|_| LOST)?;
        }
    });
    if let Err(error) = outcome {
        let _ = replies.send(Reply::Answer(Err(error)));
    }
}

impl RemoteBelief<'_, '_, '_> {
    fn ask(&self, mut question: Question, function: &mut StateFunction<'_>) -> Result<Vec<f64>> {
        let (asker, replies) = self.remote.link();
        loop {
            // If the thread has ended, its last reply says why.
            let _ = asker.send((self.position, question));
            match replies.recv().map_err(|_| Error::from(LOST))? {
                Reply::Answer(answer) => return answer,
                Reply::States(states) => {
                    let mut values = vec![0.0; states.len() / self.estimate.mean().len()];
                    function(States::new(&states, values.len()), &mut values);
                    question = Question::Values(values);
                }
            }
        }
    }
}

impl Belief for RemoteBelief<'_, '_, '_> {
    fn estimate(&self) -> &Estimate {
        self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        Ok(self.ask(Question::Quantile(state, probability), &mut |_, _| {})?[0])
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        let densities = self.ask(Question::Density(state, points.to_vec()), &mut |_, _| {})?;
        out.iter_mut()
            .zip(densities)
            .for_each(|(out, density)| *out = density);
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        Ok(self.ask(Question::Expectation, function)?[0])
    }
}
