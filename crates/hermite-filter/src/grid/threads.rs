//! Sharing work between threads, in pieces that do not depend on how many there are.

use rayon::prelude::*;

/// Speed: the items in one piece of work.
const CHUNK: usize = 512;
/// Speed: work of fewer nanoseconds than this is not worth waking a thread for.
const WORTHWHILE: usize = 400_000;

/// Whether so many items, of about `nanoseconds` each, should be shared out.
pub(crate) fn is_worthwhile(items: usize, nanoseconds: usize) -> bool {
    items.saturating_mul(nanoseconds) >= WORTHWHILE && rayon::current_num_threads() > 1
}

/// Calls `work` on each piece of `out` with the piece's offset, and collects the results in order.
pub(crate) fn in_pieces<T: Send, R: Send>(
    out: &mut [T],
    size: usize,
    is_shared: bool,
    work: &(dyn Fn(usize, &mut [T]) -> R + Sync),
) -> Vec<R> {
    if !is_shared {
        return out
            .chunks_mut(size)
            .enumerate()
            .map(|(i, piece)| work(i * size, piece))
            .collect();
    }
    let level = numerics::simd::level();
    let pieces = out.par_chunks_mut(size).enumerate();
    pieces
        .map(|(i, piece)| level.run(|| work(i * size, piece)))
        .collect()
}

/// As [`in_pieces`], for items that take about `nanoseconds` each.
pub(crate) fn in_chunks<T: Send, R: Send>(
    out: &mut [T],
    nanoseconds: usize,
    work: &(dyn Fn(usize, &mut [T]) -> R + Sync),
) -> Vec<R> {
    let is_shared = is_worthwhile(out.len(), nanoseconds);
    in_pieces(out, CHUNK, is_shared, work)
}

/// Runs `work` for the coarse filter and for the fine one, side by side if there are threads.
pub(crate) fn for_pair<R: Send>(
    work: impl Fn(usize) -> state_space::Result<R> + Sync,
) -> state_space::Result<[R; 2]> {
    let (fine, coarse) = if rayon::current_num_threads() > 1 {
        let level = numerics::simd::level();
        rayon::join(|| level.run(|| work(1)), || level.run(|| work(0)))
    } else {
        (work(1), work(0))
    };
    let fine = fine?;
    Ok([coarse?, fine])
}
