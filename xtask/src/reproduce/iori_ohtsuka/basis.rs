//! The derived system in the paper's basis. Which derivatives are standard depends on the term order.

use holonomic::{PfaffianSystem, RationalFunction};
use holonomic_filter::QuasiMgf;

use crate::Result;

type Row = Vec<RationalFunction>;

/// The paper's (26): each component of Q is T, differentiated in these variables.
const DERIVATIVES: [&[&str]; 7] = [
    &[],
    &["y"],
    &["m"],
    &["v"],
    &["y", "y"],
    &["y", "v"],
    &["v", "v"],
];

/// Fails if the paper's derivatives are not a basis.
pub(super) fn in_published_basis(derived: &QuasiMgf) -> Result<PfaffianSystem> {
    let (system, variables) = (&derived.system, derived.system.variables());
    let row_of = |names: &&[&str]| {
        names
            .iter()
            .try_fold(derived.read_off[0].clone(), |row, name| -> Result<Row> {
                let variable = variables.index_of(name).ok_or("a variable is missing")?;
                Ok(system.differentiate(&row, variable)?)
            })
    };
    let change = DERIVATIVES.iter().map(row_of).collect::<Result<Vec<_>>>()?;
    let inverse = invert(&change).ok_or("the derivatives of (26) are not a basis")?;
    let matrix = |variable| {
        let row = |row: &Row| Ok(times(&system.differentiate(row, variable)?, &inverse));
        change.iter().map(row).collect::<Result<Vec<_>>>()
    };
    let matrices = (0..variables.names().len())
        .map(matrix)
        .collect::<Result<_>>()?;
    Ok(PfaffianSystem::new(
        variables.clone(),
        change.len(),
        matrices,
    )?)
}

fn times(row: &Row, matrix: &[Row]) -> Row {
    let entry = |column: usize| {
        let products = row
            .iter()
            .zip(matrix)
            .map(|(own, other)| own * &other[column]);
        products.fold(RationalFunction::zero(), |total, product| total + product)
    };
    (0..row.len()).map(entry).collect()
}

/// By Gauss–Jordan elimination.
fn invert(matrix: &[Row]) -> Option<Vec<Row>> {
    let size = matrix.len();
    let augment = |(at, row): (usize, &Row)| {
        let unit = (0..size).map(|column| RationalFunction::constant(u8::from(column == at)));
        (row.len() == size).then(|| row.iter().cloned().chain(unit).collect())
    };
    let mut rows: Vec<Row> = matrix
        .iter()
        .enumerate()
        .map(augment)
        .collect::<Option<_>>()?;
    for column in 0..size {
        let found = (column..size).find(|&at| !rows[at][column].is_zero())?;
        rows.swap(column, found);
        let pivot: Row = rows[column]
            .iter()
            .map(|entry| entry / &rows[column][column])
            .collect();
        for row in &mut rows {
            *row = row
                .iter()
                .zip(&pivot)
                .map(|(own, other)| own - other * &row[column])
                .collect();
        }
        rows[column] = pivot;
    }
    Some(rows.iter().map(|row| row[size..].to_vec()).collect())
}
