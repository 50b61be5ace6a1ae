//! Finding the header, the separator, and the columns that are wanted.

use std::borrow::Cow;

use encoding_rs::{
    BIG5, EUC_KR, Encoding, GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1253,
    WINDOWS_1254, WINDOWS_1255, WINDOWS_1256, WINDOWS_1257,
};

use super::cells::{Cells, decode};
use super::{Problem, Schema, TableOptions};

/// From the rarest inside a cell to the commonest.
const SEPARATORS: [u8; 5] = *b"\t;|, ";

/// A header is too short to tell its code page by, so the one that spells the wanted names is taken.
const CODE_PAGES: [&Encoding; 12] = [
    WINDOWS_1252,
    WINDOWS_1250,
    WINDOWS_1251,
    WINDOWS_1253,
    WINDOWS_1254,
    WINDOWS_1255,
    WINDOWS_1256,
    WINDOWS_1257,
    SHIFT_JIS,
    GBK,
    EUC_KR,
    BIG5,
];

/// One reading of a line as the names of columns.
#[derive(Clone, Debug, Default)]
pub(super) struct Header {
    pub separator: Option<u8>,
    /// The names, without empty ones at the end.
    pub names: Vec<String>,
    /// The code page that it took to read them, if they are not UTF-8.
    pub code_page: Option<&'static Encoding>,
    /// The rarer separators that split the line too, each with the number of names that it gives.
    pub rivals: Vec<(u8, usize)>,
}

impl Header {
    /// The header of a table whose names need no splitting.
    pub(super) fn of_names<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        Self {
            names: names.map(|name| plain(name).into_owned()).collect(),
            ..Self::default()
        }
    }
}

/// Where the wanted columns are.
#[derive(Clone, Debug, Default)]
pub(super) struct Positions {
    pub series: Option<usize>,
    pub time: Option<usize>,
    pub clock: Option<usize>,
    pub inputs: Vec<usize>,
    pub observations: Vec<usize>,
    pub truths: Vec<Option<usize>>,
}

impl Positions {
    /// The columns of inputs and observations.
    pub(crate) fn values(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().chain(&self.observations).copied()
    }

    /// The columns that are read.
    pub(crate) fn all(&self) -> impl Iterator<Item = usize> {
        let others = [self.series, self.time, self.clock].into_iter().flatten();
        self.values().chain(others)
    }
}

/// Judges lines as headers, and remembers the nearest miss.
pub(super) struct Search<'a> {
    schema: &'a Schema,
    options: &'a TableOptions,
    nearest: Option<((usize, bool, usize), u64, Header)>,
}

impl<'a> Search<'a> {
    pub(crate) fn new(schema: &'a Schema, options: &'a TableOptions) -> Self {
        Self {
            schema,
            options,
            nearest: None,
        }
    }

    /// The line as a header, if it names every column that is needed.
    pub(crate) fn try_line(&mut self, line: &[u8], number: u64) -> Option<Header> {
        let needed = self.schema.needed().count();
        // NumPy and gnuplot write the header as a comment, and a name may also start with `#`.
        let spellings = [
            Some(line).filter(|_| !line.starts_with(b"# ")),
            line.strip_prefix(b"#"),
        ];
        let delimiter = self.options.delimiter;
        for header in (spellings.into_iter().flatten()).flat_map(|it| readings(it, delimiter)) {
            let found = self.schema.needed();
            let found = found.filter(|name| !self.matches(&header, name).is_empty());
            let found = found.count();
            if found == needed {
                return Some(header);
            }
            let is_prose = header.separator == Some(b' ') || line.starts_with(b"#");
            let is_word = |name: &&String| {
                !name.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first))
            };
            let words = header.names.iter().filter(is_word).count();
            let score = if is_prose {
                (0, false, 0)
            } else {
                (found, words == header.names.len(), words)
            };
            if self.nearest.as_ref().is_none_or(|best| score > best.0) {
                self.nearest = Some((score, number, header));
            }
        }
        None
    }

    /// Why no line would do, and the line that came nearest.
    pub(crate) fn failure(&self) -> (Problem, Option<u64>) {
        let Some((_, line, header)) = &self.nearest else {
            return (Problem::Empty, None);
        };
        (
            self.missing_column(header).unwrap_or(Problem::Empty),
            Some(*line),
        )
    }

    /// The first column that is needed and that `header` lacks.
    pub(super) fn missing_column(&self, header: &Header) -> Option<Problem> {
        let mut needed = self.schema.needed();
        let name = needed.find(|name| self.matches(header, name).is_empty())?;
        Some(Problem::MissingColumn {
            name: name.into(),
            header: self.options.header_of(name).into(),
            found: header.names.clone(),
        })
    }

    pub(crate) fn positions(&self, header: &Header) -> Result<Positions, Problem> {
        let locate = |name: &String| match self.matches(header, name)[..] {
            [] => Ok(None),
            [column] => Ok(Some(column)),
            [first, second, ..] => Err(Problem::RepeatedColumn {
                name: name.clone(),
                columns: [first + 1, second + 1],
            }),
        };
        let locate_all = |names: &[String]| names.iter().map(locate).collect::<Result<Vec<_>, _>>();
        let present = |names| Ok(locate_all(names)?.into_iter().flatten().collect::<Vec<_>>());
        Ok(Positions {
            series: present(self.schema.series.as_slice())?.pop(),
            time: present(self.schema.time.as_slice())?.pop(),
            clock: present(self.schema.clock.as_slice())?.pop(),
            inputs: present(&self.schema.inputs)?,
            observations: present(&self.schema.observations)?,
            truths: locate_all(&self.schema.truths)?,
        })
    }

    /// The columns with exactly this name, or failing that, with this name in another case.
    fn matches(&self, header: &Header, name: &str) -> Vec<usize> {
        let wanted = plain(self.options.header_of(name));
        let columns = |is_match: &dyn Fn(&str) -> bool| {
            let columns = 0..header.names.len();
            columns
                .filter(|&column| is_match(&header.names[column]))
                .collect::<Vec<_>>()
        };
        let mut exact = columns(&|found| found.strip_prefix('\'').unwrap_or(found) == wanted);
        if wanted.is_empty() {
            // An index that was saved without a name comes first.
            exact.truncate(1);
        }
        if !exact.is_empty() {
            return exact;
        }
        let wanted = wanted.to_lowercase();
        let is_taken =
            |found: &str| (self.schema.names()).any(|other| self.options.header_of(other) == found);
        columns(&|found| found.to_lowercase() == wanted && !is_taken(found))
    }
}

/// Whether a column's header may be taken for the one that is wanted.
pub(super) fn may_match(header: &str, wanted: &str) -> bool {
    let header = plain(header);
    let wanted = plain(wanted).to_lowercase();
    header.to_lowercase() == wanted || header.trim_start_matches('\'').to_lowercase() == wanted
}

fn plain(name: &str) -> Cow<'_, str> {
    decode(name.trim().as_bytes(), WINDOWS_1252)
}

/// Every way to split and decode a line, the likeliest first.
fn readings(line: &[u8], delimiter: Option<u8>) -> Vec<Header> {
    let mut separators: Vec<_> = (SEPARATORS.into_iter())
        .filter(|separator| line.strip_prefix(b" ").unwrap_or(line).contains(separator))
        .map(Some)
        .collect();
    let before_spaces = separators.iter().filter(|&&s| s != Some(b' ')).count();
    separators.insert(before_spaces, None);
    if delimiter.is_some() {
        separators = vec![delimiter];
    }
    let code_pages = match str::from_utf8(line) {
        Ok(_) => vec![None],
        Err(_) => CODE_PAGES.map(Some).to_vec(),
    };
    let mut cells = Cells::default();
    let mut readings: Vec<Header> = Vec::new();
    for separator in separators {
        if cells.split(line, separator).is_err() || cells.is_blank() {
            continue;
        }
        let splits = readings.iter().filter(|earlier| earlier.names.len() > 1);
        let rivals: Vec<_> = splits
            .filter_map(|it| Some((it.separator?, it.names.len())))
            .collect();
        for &code_page in &code_pages {
            let name = |cell| decode(cell, code_page.unwrap_or(WINDOWS_1252)).into_owned();
            let mut names: Vec<String> = cells.iter().map(name).collect();
            while names.pop_if(|name| name.is_empty()).is_some() {}
            readings.push(Header {
                separator,
                names,
                code_page,
                rivals: rivals.clone(),
            });
        }
    }
    readings
}
