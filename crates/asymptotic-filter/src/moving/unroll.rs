//! A separate copy of a loop for models of one state.

/// Compiles a block apart for `n` = 1, where its loops and bounds checks fold away. With one state they
/// would cost more than the arithmetic.
macro_rules! unroll_for_one {
    ($n:ident, $block:block) => {
        if $n == 1 {
            let $n = 1_usize;
            $block
        } else {
            $block
        }
    };
}
pub(super) use unroll_for_one;
