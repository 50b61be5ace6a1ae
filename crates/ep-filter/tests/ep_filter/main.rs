//! Tests of the EP filter, against the Kalman filter, the exact filter of one state, and closed forms.

mod beliefs;
mod exact;
mod gaussian;
mod hard;
mod random;
mod streams;
mod support;
