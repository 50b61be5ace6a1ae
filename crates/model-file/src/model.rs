//! A model read from a file.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use formula::{Expr, Parser};
use numerics::Taylor;
use state_space::{Arguments, Context, Differentiable, EntryId, Layout, Model, Row, Stage, States};

use crate::analysis::{Analysis, analyse};
use crate::compile::{CompiledEntry, CompiledStage, compile_stage};
use crate::document::{Document, Meaning, WrittenEntry};
use crate::error::{Checked, Fault};
use crate::program::Graph;
use crate::source::Source;
use crate::{Error, ErrorKind, Function, MAX_BYTES, Parameter, Place, TimeUnit, Variable};

/// A model file, checked and compiled. Clones share their contents.
#[derive(Clone, Debug)]
pub struct ModelFile {
    source: Source,
    document: Arc<Document>,
    parameters: Arc<[Parameter]>,
    analysis: Arc<Analysis>,
    stages: Arc<[CompiledStage; 3]>,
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
            let (document, parameters) = crate::read::read(&source)?;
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
        let stage = |index: usize| {
            compile_stage(
                &document,
                &parameters,
                &document.stages[index],
                &analysis.stages[index],
            )
        };
        let stages = Arc::new([stage(0)?, stage(1)?, stage(2)?]);
        Ok(Self {
            source: source.clone(),
            document,
            parameters: parameters.into(),
            analysis,
            stages,
        })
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
        let build = || {
            let mut parameters = self.parameters.to_vec();
            let mut keeps_analysis = true;
            for (name, value) in values {
                let parameter = &mut parameters[self.parameter_number(name.as_ref())?];
                let (before, was_interior) = (parameter.value, parameter.is_interior());
                parameter.set(value)?;
                keeps_analysis &= value == before || (was_interior && parameter.is_interior());
            }
            let analysis = keeps_analysis.then(|| self.analysis.clone());
            Self::compile(&self.source, self.document.clone(), parameters, analysis)
        };
        build().map_err(|fault| fault.within(&self.source))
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
    /// that remain. A path gives its drift and diffusion, without the factors of `dt`.
    pub fn formulas(&self, entry: EntryId) -> Vec<Expr> {
        let value = |name: &str| match self.document.scope[name] {
            Meaning::Parameter(number) => Some(self.parameters[number].exact.clone().into()),
            Meaning::Variable(_) => None,
        };
        let arguments = &self.analysis.stages[entry.stage as usize][entry.index].arguments;
        arguments
            .iter()
            .map(|argument| argument.substitute_with(&value).simplified())
            .collect()
    }

    /// What a name in [`formulas`](Self::formulas) stands for. The file's own names hide `k`, `t` and `dt`.
    pub fn variable(&self, name: &str) -> Option<Variable> {
        match self.document.scope.get(name)? {
            Meaning::Variable(variable) => Some(*variable),
            Meaning::Parameter(_) => None,
        }
    }

    /// Compiles a formula over the model's names. An error shows `text` under the name `formula`.
    pub fn function(&self, text: &str) -> Result<Function, Error> {
        let expr = Parser::new()
            .with_names(self.document.scope.keys())
            .formula(text)
            .map_err(|error| {
                let help = error.kind.help();
                ErrorKind::Formula(error.kind)
                    .at(&error.span)
                    .maybe_help(help)
                    .within(&Source::new("formula", text))
            })?;
        let mut graph = Graph::new(&self.document.scope, &self.parameters);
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
