//! Decimal text to exact rationals, and back.

use dashu_int::ops::{BitTest, UnsignedAbs};
use dashu_int::{IBig, UBig};

use crate::Rational;

/// The shortest decimal that reads back as `value`, so that `0.1` gives exactly one tenth.
/// `None` for NaN and the infinities.
pub fn shortest_decimal(value: f64) -> Option<Rational> {
    let magnitude = from_decimal(&format!("{:e}", value.abs()))?;
    Some(if value < 0.0 { -magnitude } else { magnitude })
}

/// The value of an unsigned literal, unless it lies outside the range of an `f64`.
pub(crate) fn from_decimal(text: &str) -> Option<Rational> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: UBig = format!("{whole}{fraction}").parse().ok()?;
    if digits.is_zero() {
        return Some(Rational::ZERO);
    }
    // Checked in floating point first: the exact value of 1e999999999 would fill the memory.
    let rounded: f64 = text.parse().ok()?;
    if rounded == 0.0 || rounded.is_infinite() {
        return None;
    }
    let shift = exponent.parse::<isize>().ok()? - fraction.len() as isize;
    let scale = UBig::from(10_u8).pow(shift.unsigned_abs());
    Some(if shift < 0 {
        Rational::from_parts(digits.into(), scale)
    } else {
        (digits * scale).into()
    })
}

/// The magnitude of `value` as a literal, if its decimal expansion ends.
pub(crate) fn to_decimal(value: &Rational) -> Option<String> {
    let twos = value.denominator().trailing_zeros()?;
    let mut rest = value.denominator() >> twos;
    let fives = rest.remove(&UBig::from(5_u8))?;
    if !rest.is_one() {
        return None;
    }
    let places = twos.max(fives);
    let scaled = value.numerator().unsigned_abs() * UBig::from(10_u8).pow(places);
    let digits = (scaled / value.denominator()).to_string();
    let significant = digits.trim_end_matches('0');
    let exponent = digits.len() as isize - 1 - places as isize;
    Some(match significant.split_at_checked(1) {
        None => "0".to_owned(),
        Some((first, "")) if !(-4..7).contains(&exponent) => format!("{first}e{exponent}"),
        Some((first, rest)) if !(-4..16).contains(&exponent) => {
            format!("{first}.{rest}e{exponent}")
        }
        _ if places == 0 => digits,
        _ => {
            let padded = format!("{digits:0>width$}", width = places + 1);
            let (whole, fraction) = padded.split_at(padded.len() - places);
            format!("{whole}.{fraction}")
        }
    })
}

/// The space that `value` takes, in bits.
pub(crate) fn bit_size(value: &Rational) -> usize {
    value.numerator().bit_len() + value.denominator().bit_len()
}

pub(crate) fn is_negative(value: &Rational) -> bool {
    *value.numerator() < IBig::ZERO
}

/// The square root, if it is rational.
pub(crate) fn exact_sqrt(value: &Rational) -> Option<Rational> {
    let top = value.numerator().unsigned_abs().nth_root(2);
    let root = Rational::from_parts(top.into(), value.denominator().nth_root(2));
    (root.sqr() == *value).then_some(root)
}
