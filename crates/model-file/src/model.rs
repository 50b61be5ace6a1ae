//! A model read from a file.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use formula::{Expr, shortest_decimal};
use numerics::Taylor;
use state_space::{
    Arguments, Bounds, Context, Differentiable, Enclosure, EntryId, Layout, Model, Row, Stage,
    States,
};

use crate::analysis::{Analysis, analyse};
use crate::compile::{CompiledEntry, CompiledStage, compile_stage};
use crate::document::{Document, Meaning, WrittenEntry};
use crate::error::{Checked, Fault};
use crate::program::{Graph, Program};
use crate::source::Source;
use crate::{Block, Error, ErrorKind, Function, MAX_BYTES, Parameter, Place, TimeUnit, Variable};

/// A model file, checked and compiled. Clones share their contents.
#[derive(Clone, Debug)]
pub struct ModelFile {
    source: Source,
    document: Arc<Document>,
    parameters: Arc<[Parameter]>,
    analysis: Arc<Analysis>,
    stages: [Arc<CompiledStage>; 3],
}

impl ModelFile {
    /// Reads the file at `path`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let name = path.as_ref().display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| Fault::from(ErrorKind::Io(error)).within(&Source::new(&name, "")))?;
        Self::from_bytes(&name, &bytes)
    }

    /// Reads a model in UTF-8, UTF-16 or a legacy code page. Errors call it `name`.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() > MAX_BYTES {
            let kind = ErrorKind::TooLarge {
                quantity: "bytes",
                limit: MAX_BYTES,
            };
            return Err(Fault::from(kind).within(&Source::new(name, "")));
        }
        let source = Source::decode(name, bytes);
        let build = || {
            let (document, parameters) = crate::read::read(&source, &[])?;
            Self::compile(&source, Arc::new(document), parameters, None)
        };
        build().map_err(|fault| fault.within(&source))
    }

    fn compile(
        source: &Source,
        document: Arc<Document>,
        parameters: Vec<Parameter>,
        analysis: Option<Arc<Analysis>>,
    ) -> Checked<Self> {
        let analysis = match analysis {
            Some(analysis) => analysis,
            None => Arc::new(analyse(&document, &parameters)?),
        };
        let mut graph = Graph::new(&document.scope, &parameters);
        document
            .checks
            .iter()
            .try_for_each(|check| check.run(&mut graph))?;
        let stage = |index: usize| {
            compile_stage(
                &document,
                &parameters,
                &document.stages[index],
                &analysis.stages[index],
            )
        };
        let stages = [stage(0)?, stage(1)?, stage(2)?].map(Arc::new);
        let mut model = Self {
            source: source.clone(),
            document: document.clone(),
            parameters: parameters.into(),
            analysis,
            stages,
        };
        let starts = document.stages[Stage::Initial as usize].iter().enumerate();
        for (index, entry) in starts.filter(|(_, entry)| entry.is_stationary) {
            let numbers = crate::stationary::arguments(&model, &document, entry)?;
            let initial = Arc::make_mut(&mut model.stages[Stage::Initial as usize]);
            initial.entries[index].arguments = Program::of_numbers(&numbers);
        }
        Ok(model)
    }

    /// The data column that holds time, if the file names one.
    pub fn time_column(&self) -> Option<&str> {
        self.document.time_column.as_deref()
    }

    /// The unit of time for a column of dates, if the file names one.
    pub fn time_unit(&self) -> Option<TimeUnit> {
        self.document.time_unit
    }

    /// The parameters, in the order written.
    pub fn parameters(&self) -> &[Parameter] {
        &self.parameters
    }

    /// The same model with other values for the named parameters, checked as the file's own are.
    ///
    /// While only free parameters change, and stay off their bounds, the layout is the same and
    /// the formulas are not analysed again.
    pub fn with_values<N: AsRef<str>>(
        &self,
        values: impl IntoIterator<Item = (N, f64)>,
    ) -> Result<Self, Error> {
        let numbered = values
            .into_iter()
            .map(|(name, value)| Ok((self.parameter_number(name.as_ref())?, value)));
        self.changed(numbered)
            .map_err(|fault| fault.within(&self.source))
    }

    /// Like [`with_values`](Self::with_values), with a value for each free parameter in order.
    pub fn with_free_values(&self, values: &[f64]) -> Result<Self, Error> {
        let free = (0..self.parameters.len()).filter(|&number| self.parameters[number].is_free());
        let (expected, found) = (free.clone().count(), values.len());
        let changed = match expected == found {
            true => self.changed(free.zip(values.iter().copied()).map(Ok)),
            false => Err(ErrorKind::Length {
                items: "values",
                expected,
                found,
            }
            .into()),
        };
        changed.map_err(|fault| fault.within(&self.source))
    }

    fn changed(&self, values: impl Iterator<Item = Checked<(usize, f64)>>) -> Checked<Self> {
        let mut parameters = self.parameters.to_vec();
        let (mut keeps_analysis, mut keeps_shape) = (true, true);
        for pair in values {
            let (number, value) = pair?;
            let parameter = &mut parameters[number];
            let (before, was_interior) = (parameter.value, parameter.is_interior());
            parameter.set(value)?;
            keeps_analysis &= value == before || (was_interior && parameter.is_interior());
            keeps_shape &= value == before || !self.document.shaping_parameters.contains(&number);
        }
        if keeps_shape {
            let analysis = keeps_analysis.then(|| self.analysis.clone());
            return Self::compile(&self.source, self.document.clone(), parameters, analysis);
        }
        let values: Vec<_> = parameters.iter().map(Parameter::value).collect();
        let (mut document, parameters) = crate::read::read(&self.source, &values)?;
        let entries = self.document.stages[Stage::Observation as usize].iter();
        let censored = entries.filter(|entry| entry.takes_censored_readings);
        document.censor(&censored.map(|entry| entry.targets[0]).collect::<Vec<_>>())?;
        Self::compile(&self.source, Arc::new(document), parameters, None)
    }

    /// The same model, whose rows may hold [censored](state_space::Row::with_censoring) readings of the
    /// observations of these numbers, as if each one's law were written `censored(law)`.
    pub fn with_censored_readings(&self, observations: &[usize]) -> Result<Self, Error> {
        let mut document = Document::clone(&self.document);
        (document.censor(observations))
            .and_then(|()| {
                Self::compile(
                    &self.source,
                    Arc::new(document),
                    self.parameters.to_vec(),
                    None,
                )
            })
            .map_err(|fault| fault.within(&self.source))
    }

    /// The parts of the model that share no state, and so can be filtered apart, in the order of their
    /// first states. A model that does not split is its own only block.
    pub fn blocks(&self) -> Vec<Block> {
        // A part passes every check that the whole has passed, and the whole is always a right answer.
        let split = || crate::blocks::split(&self.document, &self.parameters).unwrap_or_default();
        let blocks = self.analysis.blocks.get_or_init(split).iter().map(|block| {
            let (document, analysis) = (block.document.clone(), Some(block.analysis.clone()));
            Some(Block {
                model: Self::compile(&self.source, document, self.parameters.to_vec(), analysis)
                    .ok()?,
                states: block.states.clone(),
                observations: block.observations.clone(),
            })
        });
        let whole = || Block {
            model: self.clone(),
            states: (0..self.document.states.len()).collect(),
            observations: (0..self.document.observations.len()).collect(),
        };
        let blocks = blocks
            .collect::<Option<Vec<_>>>()
            .filter(|blocks| !blocks.is_empty());
        blocks.unwrap_or_else(|| vec![whole()])
    }

    /// The names under `[definitions]`, in the order written.
    pub fn definitions(&self) -> impl Iterator<Item = &str> {
        self.document
            .definitions
            .iter()
            .map(|definition| definition.name.as_str())
    }

    /// The definitions that depend on parameters alone, with their present values.
    pub fn derived(&self) -> Vec<(&str, f64)> {
        let scope = &self.document.scope;
        let is_constant = |name: &str| {
            matches!(
                scope.get(name),
                Some(Meaning::Parameter(_) | Meaning::Infinity)
            )
        };
        let mut graph = Graph::new(scope, &self.parameters);
        (self.document.definitions.iter())
            .filter(|definition| definition.expr.names().into_iter().all(is_constant))
            .filter_map(|definition| {
                Some((definition.name.as_str(), graph.constant(&definition.expr)?))
            })
            .collect()
    }

    fn parameter_number(&self, name: &str) -> Checked<usize> {
        if let Some(Meaning::Parameter(number)) = self.document.scope.get(name) {
            return Ok(*number);
        }
        let known: Vec<_> = self.parameters.iter().map(Parameter::name).collect();
        Err(Fault::unknown("parameter", name, &known))
    }

    /// The file's text with the parameters' present values, and all else as it was written.
    pub fn to_toml(&self) -> String {
        let mut changed: Vec<_> = self
            .parameters
            .iter()
            .filter(|parameter| parameter.is_changed)
            .collect();
        changed.sort_by_key(|parameter| parameter.span.start);
        let (mut text, mut copied) = (String::new(), 0);
        for Parameter { span, value, .. } in changed {
            text += &self.source.text[copied..span.start];
            text += &format!("{value:?}");
            copied = span.end;
        }
        text + &self.source.text[copied..]
    }

    /// An entry's arguments, in the order of its [`Form`](state_space::Form), simplified and with
    /// each parameter replaced by its exact value. [`variable`](Self::variable) explains the names
    /// that remain. A path gives its drift and diffusion, without the factors of `dt`. `inf` is
    /// the largest `f64`.
    pub fn formulas(&self, entry: EntryId) -> Vec<Expr> {
        let value = |name: &str| match self.document.scope[name] {
            Meaning::Parameter(number) => Some(self.parameters[number].exact().into()),
            Meaning::Infinity => shortest_decimal(f64::MAX).map(Expr::from),
            Meaning::Variable(_) | Meaning::Definition(_) => None,
        };
        if self.written(entry).is_stationary {
            let numbers = self.compiled(entry).arguments.uniform_outputs(&[]);
            return numbers
                .filter_map(shortest_decimal)
                .map(Expr::from)
                .collect();
        }
        let arguments = &self.analysis.stages[entry.stage as usize][entry.index].arguments;
        arguments
            .iter()
            .map(|argument| argument.substitute_with(&value).simplified())
            .collect()
    }

    /// What a name in [`formulas`](Self::formulas) stands for. The file's own names hide `k`, `t` and `dt`.
    pub fn variable(&self, name: &str) -> Option<Variable> {
        match self.document.scope.get(name)? {
            Meaning::Variable(Variable::Reading(usize::MAX)) => None,
            Meaning::Variable(variable) => Some(*variable),
            Meaning::Parameter(_) | Meaning::Definition(_) | Meaning::Infinity => None,
        }
    }

    /// Compiles a formula over the model's names and definitions. An error shows `text` under the name `formula`.
    pub fn function(&self, text: &str) -> Result<Function, Error> {
        let source = Source::new("formula", text);
        let (expr, document) = crate::read::read_formula(&source, &self.document, &self.parameters)
            .map_err(|fault| fault.within(&source))?;
        let mut graph = Graph::new(&document.scope, &self.parameters);
        (document
            .checks
            .iter()
            .try_for_each(|check| check.run(&mut graph)))
        .map_err(|fault| fault.within(&source))?;
        let output = graph.lower(&expr);
        Ok(Function::new(
            graph.program(&[output]),
            graph.into_row_program(),
        ))
    }

    /// Where an entry starts in the file.
    pub fn place(&self, entry: EntryId) -> Place {
        self.source.place(self.written(entry).span.start)
    }

    /// `message`, followed by the file's name and the entry's line, underlined.
    pub fn annotate(&self, entry: EntryId, message: &str) -> String {
        self.source
            .annotate(&self.written(entry).span, message, None)
    }

    /// Like [`annotate`](Self::annotate), for a parameter's line. Without such a parameter it is `message` alone.
    pub fn annotate_parameter(&self, name: &str, message: &str) -> String {
        match self.parameter_number(name) {
            Ok(number) => self
                .source
                .annotate(&self.parameters[number].line, message, None),
            Err(_) => message.to_owned(),
        }
    }

    fn written(&self, entry: EntryId) -> &WrittenEntry {
        &self.document.stages[entry.stage as usize][entry.index]
    }

    fn compiled(&self, entry: EntryId) -> &CompiledEntry {
        &self.stages[entry.stage as usize].entries[entry.index]
    }
}

impl FromStr for ModelFile {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::from_bytes("model", text.as_bytes())
    }
}

impl Model for ModelFile {
    #[inline]
    fn layout(&self) -> &Layout {
        &self.analysis.layout
    }

    fn prepare(&self, stage: Stage, row: &Row<'_>, constants: &mut Vec<f64>) {
        self.stages[stage as usize].by_row.run(row, constants);
    }

    fn arguments(
        &self,
        entry: EntryId,
        context: Context<'_>,
        states: States<'_>,
        out: &mut Arguments,
    ) {
        self.compiled(entry)
            .arguments
            .run(context.constants, states, out);
    }

    fn switches(
        &self,
        entry: EntryId,
        context: Context<'_>,
        states: States<'_>,
        out: &mut Arguments,
    ) {
        self.compiled(entry)
            .switches
            .run(context.constants, states, out);
    }

    fn turning_times(&self, row: &Row<'_>, out: &mut Vec<f64>) {
        out.clear();
        (self.analysis.markers).find(&self.document.scope, &self.parameters, row, out);
    }

    fn signals(&self, entry: EntryId, context: Context<'_>, out: &mut Vec<f64>) {
        let Some(signals) = &self.analysis.stages[entry.stage as usize][entry.index].signals else {
            return self.layout().write_states_as_signals(entry, out);
        };
        let states = self.document.states.len();
        out.clear();
        out.resize(signals.len() * states, 0.0);
        let places = (signals.iter().enumerate())
            .flat_map(|(k, signal)| signal.keys().map(move |state| k * states + state));
        for (place, weight) in places.zip(
            self.compiled(entry)
                .weights
                .uniform_outputs(context.constants),
        ) {
            out[place] = weight;
        }
    }

    fn enclose(
        &self,
        entry: EntryId,
        context: Context<'_>,
        region: &[Bounds],
        along: Option<usize>,
        out: &mut Vec<Enclosure>,
    ) -> bool {
        self.compiled(entry)
            .arguments
            .enclose(context.constants, region, along, out);
        true
    }
}

impl Differentiable for ModelFile {
    fn expand<'s>(
        &self,
        entry: EntryId,
        context: Context<'_>,
        state: &[Taylor<'s>],
        out: &mut [Taylor<'s>],
    ) {
        self.compiled(entry)
            .arguments
            .expand(context.constants, state, out);
    }
}
