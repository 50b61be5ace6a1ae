//! Compressed files, which are unpacked in memory up to a limit.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;
use zip::ZipArchive;

use super::Problem;

/// The most that a gzip file or a workbook may unpack to, in bytes.
pub const MAX_UNPACKED_BYTES: u64 = 1 << 30;

pub(super) const GZIP_SIGNATURE: &[u8] = b"\x1F\x8B";

/// Unpacks a gzip file whole, so that damage is found before any row is answered.
pub(super) fn gunzip(packed: &[u8]) -> Result<Vec<u8>, Problem> {
    // The last four bytes state the size of the last member. They save unpacking what is too large,
    // unless they state more than DEFLATE could pack into the file, as those of a cut file may.
    const BEST_RATIO: u64 = 1032;
    let stated = packed
        .last_chunk()
        .map_or(0, |size| u32::from_le_bytes(*size).into());
    if stated > MAX_UNPACKED_BYTES && stated <= BEST_RATIO * packed.len() as u64 {
        let mut start = MultiGzDecoder::new(packed).take(MAX_UNPACKED_BYTES / 64);
        io::copy(&mut start, &mut io::sink()).map_err(|error| damaged("gzip file", error))?;
        if start.limit() == 0 {
            return Err(Problem::UnpacksTooFar);
        }
    }
    let mut text = Vec::new();
    let mut decoder = MultiGzDecoder::new(packed).take(MAX_UNPACKED_BYTES + 1);
    (decoder.read_to_end(&mut text)).map_err(|error| damaged("gzip file", error))?;
    match decoder.limit() {
        0 => Err(Problem::UnpacksTooFar),
        _ => Ok(text),
    }
}

/// The names of a zip archive's members, once each has been found whole and all within the limit.
pub(super) fn checked_members(packed: &[u8]) -> Result<Vec<String>, Problem> {
    let fail = |error: &dyn std::fmt::Display| damaged("workbook or zip archive", error);
    let mut archive = ZipArchive::new(Cursor::new(packed)).map_err(|error| fail(&error))?;
    let (mut names, mut total) = (Vec::new(), 0_u64);
    for index in 0..archive.len() {
        let member = archive.by_index(index).map_err(|error| fail(&error))?;
        let size = member.size();
        total = total.saturating_add(size);
        if total > MAX_UNPACKED_BYTES {
            return Err(Problem::UnpacksTooFar);
        }
        names.push(String::from_utf8_lossy(member.name_raw()).into_owned());
        let found = io::copy(&mut member.take(size + 1), &mut io::sink());
        if found.map_err(|error| fail(&error))? != size {
            return Err(fail(&"a member is not of the size that it states"));
        }
    }
    Ok(names)
}

pub(super) fn damaged(kind: &'static str, cause: impl std::fmt::Display) -> Problem {
    let cause = cause.to_string();
    Problem::Damaged { kind, cause }
}
