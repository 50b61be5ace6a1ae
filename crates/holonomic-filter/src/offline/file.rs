//! The compiled file: a line with the format's version and a checksum, then JSON.

use std::io::{self, Read};
use std::sync::Arc;

use holonomic::{Monomial, PfaffianSystem, Polynomial, Rational, RationalFunction, Variables};
use serde::{Deserialize, Serialize};

use super::{CompiledModel, Compiler, Derivation, Route};
use crate::SymbolicModel;
use crate::plan::Core;

/// The version of the compiled file that this release writes and reads.
pub const FORMAT_VERSION: u32 = 1;
const MAGIC: &str = "nlfilter-hgm";
const MAX_BYTES: u64 = 100_000_000;
const MAX_EXPONENT: u32 = 1000;

/// Why a compiled file was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// The file could not be read.
    #[error(transparent)]
    Read(#[from] io::Error),
    /// The file is larger than any that the algebra could write.
    #[error("a compiled filter has at most {} MB", MAX_BYTES / 1_000_000)]
    TooLarge,
    /// The first line is not that of a compiled filter.
    #[error("this is not a compiled filter")]
    NotCompiled,
    /// Another release wrote the file.
    #[error(
        "the compiled filter has format version {0}, and this release reads version {FORMAT_VERSION}"
    )]
    UnknownVersion(u64),
    /// The file was changed or cut short.
    #[error("the compiled filter is damaged: {0}")]
    Damaged(&'static str),
    /// The file belongs to another model, or to other values of its parameters.
    #[error(
        "the filter was compiled for another model or other parameter values: it has `{compiled}` where the model has `{given}`"
    )]
    OtherModel {
        /// The first entry of the file that differs.
        compiled: String,
        /// The model's entry in its place.
        given: String,
    },
}

/// Each term is a coefficient and the exponents of the variables.
type StoredPolynomial = Vec<(String, Vec<u32>)>;
/// Each entry is a numerator and a denominator.
type StoredRow = Vec<[StoredPolynomial; 2]>;

#[derive(Serialize, Deserialize)]
struct StoredSystem {
    integrand: String,
    basis: Vec<Vec<(StoredPolynomial, i32)>>,
    matrices: Vec<Vec<StoredRow>>,
    read_off: Vec<StoredRow>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    model: Vec<String>,
    general_route: bool,
    systems: Vec<StoredSystem>,
}

impl CompiledModel {
    /// The contents of a compiled file.
    pub fn to_text(&self) -> String {
        let stored = Stored {
            model: self.model.description(),
            general_route: self.compiler.route == Route::General,
            systems: self.derivations.iter().map(store).collect(),
        };
        let body =
            serde_json::to_string(&stored).expect("lists of strings and integers are valid JSON");
        format!(
            "{MAGIC} {FORMAT_VERSION} {:016x}\n{body}\n",
            checksum(body.as_bytes())
        )
    }

    /// Reads a compiled file, which must have been made for this model at these parameter values.
    pub fn read(model: &SymbolicModel, source: impl Read) -> Result<Self, FileError> {
        let mut bytes = Vec::new();
        source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(FileError::TooLarge);
        }
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let (header, body) = bytes.split_at(
            bytes
                .iter()
                .position(|&byte| byte == b'\n')
                .unwrap_or(bytes.len()),
        );
        let mut fields = str::from_utf8(header)
            .unwrap_or_default()
            .split_whitespace();
        if fields.next() != Some(MAGIC) {
            return Err(FileError::NotCompiled);
        }
        match fields.next().and_then(|version| version.parse().ok()) {
            Some(version) if version == u64::from(FORMAT_VERSION) => {}
            Some(version) => return Err(FileError::UnknownVersion(version)),
            None => return Err(FileError::Damaged("it has no version")),
        }
        if !fields.eq([format!("{:016x}", checksum(body.trim_ascii())).as_str()]) {
            return Err(FileError::Damaged("its checksum does not match"));
        }
        let stored: Stored = serde_json::from_slice(body)
            .map_err(|_| FileError::Damaged("its contents cannot be read"))?;
        let given = model.description();
        if let Some(at) = (0..given.len().max(stored.model.len()))
            .find(|&at| given.get(at) != stored.model.get(at))
        {
            let line = |lines: &[String]| {
                lines
                    .get(at)
                    .cloned()
                    .unwrap_or_else(|| "nothing".to_owned())
            };
            return Err(FileError::OtherModel {
                compiled: line(&stored.model),
                given: line(&given),
            });
        }
        let compiler = Compiler::default().with_route(if stored.general_route {
            Route::General
        } else {
            Route::Fast
        });
        let cores = compiler
            .cores(model)
            .ok()
            .filter(|cores| cores.len() == stored.systems.len());
        let derivations = cores.and_then(|cores| {
            cores
                .into_iter()
                .zip(&stored.systems)
                .map(|(core, own)| restore(own, core))
                .collect()
        });
        let derivations =
            derivations.ok_or(FileError::Damaged("its systems do not fit the model"))?;
        Ok(Self {
            model: Arc::new(model.clone()),
            compiler,
            derivations,
        })
    }
}

/// The 64-bit FNV-1a hash. It guards against accidents, not against forgery.
fn checksum(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

fn store(derivation: &Derivation) -> StoredSystem {
    let polynomial = |polynomial: &Polynomial| -> StoredPolynomial {
        let used = (0..holonomic::MAX_VARIABLES)
            .rfind(|&at| polynomial.contains(at))
            .map_or(0, |last| last + 1);
        polynomial
            .terms()
            .map(|(monomial, own)| {
                (
                    own.to_string(),
                    (0..used).map(|at| monomial.power(at)).collect(),
                )
            })
            .collect()
    };
    let rows = |rows: &Vec<Vec<RationalFunction>>| -> Vec<StoredRow> {
        let entry = |entry: &RationalFunction| {
            [
                polynomial(entry.numerator()),
                polynomial(entry.denominator()),
            ]
        };
        rows.iter()
            .map(|row| row.iter().map(entry).collect())
            .collect()
    };
    let product = |product: &super::Product| {
        product
            .iter()
            .map(|(base, power)| (polynomial(base), *power))
            .collect()
    };
    StoredSystem {
        integrand: derivation.key.clone(),
        basis: derivation.basis.iter().map(product).collect(),
        matrices: derivation.system.matrices().iter().map(rows).collect(),
        read_off: rows(&derivation.read_off),
    }
}

fn restore(stored: &StoredSystem, (core, is_observed): (Core, bool)) -> Option<Derivation> {
    let integrand = &core.integrand;
    let polynomial = |terms: &StoredPolynomial| -> Option<Polynomial> {
        let term = |(coefficient, powers): &(String, Vec<u32>)| {
            let fits = powers.len() <= integrand.count()
                && powers.iter().all(|&power| power <= MAX_EXPONENT);
            let (top, bottom) = coefficient.split_once('/').unwrap_or((coefficient, "1"));
            let (top, bottom) = (
                Rational::from_parts(top.parse().ok()?, 1_u8.into()),
                Rational::from_parts(bottom.parse().ok()?, 1_u8.into()),
            );
            (fits && !bottom.is_zero()).then(|| (Monomial::new(powers, &[]), top / bottom))
        };
        Some(Polynomial::from_terms(
            terms.iter().map(term).collect::<Option<Vec<_>>>()?,
        ))
    };
    let rows = |rows: &Vec<StoredRow>| -> Option<Vec<Vec<RationalFunction>>> {
        let entry = |[top, bottom]: &[StoredPolynomial; 2]| {
            RationalFunction::new(polynomial(top)?, polynomial(bottom)?)
        };
        rows.iter()
            .map(|row| row.iter().map(entry).collect())
            .collect()
    };
    let product = |product: &Vec<(StoredPolynomial, i32)>| {
        product
            .iter()
            .map(|(base, power)| Some((polynomial(base)?, *power)))
            .collect()
    };
    let variables =
        Variables::new(integrand.variables.names()[integrand.integrals..].to_vec()).ok()?;
    let matrices = stored.matrices.iter().map(rows).collect::<Option<_>>()?;
    let system = PfaffianSystem::new(variables, stored.basis.len(), matrices).ok()?;
    let (key, basis, read_off) = (
        integrand.key(),
        stored.basis.iter().map(product).collect::<Option<_>>()?,
        rows(&stored.read_off)?,
    );
    let fits = key == stored.integrand
        && read_off.len() == integrand.weights().len()
        && read_off.iter().all(|row| system.check_row(row).is_ok());
    fits.then_some(Derivation {
        key,
        meanings: core.meanings,
        is_observed,
        system,
        basis,
        read_off,
    })
}
