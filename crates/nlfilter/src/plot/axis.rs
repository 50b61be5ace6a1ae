//! From values to places along an axis, and its ticks.

use kuva::render::render_utils::compute_tick_step;
use kuva::{DateTimeAxis, DateUnit};

use crate::table::Time;

/// Values are held to this size, so that their differences are finite.
const LARGEST: f64 = 1e300;

#[derive(Clone, Copy, PartialEq)]
enum Scale {
    Linear,
    Logarithmic,
    /// Seconds since 1970.
    Dates,
}

#[derive(Clone)]
pub(crate) struct Axis {
    pub(super) label: String,
    scale: Scale,
    /// The ends, as exponents on a logarithmic scale.
    low: f64,
    high: f64,
}

/// How the rows of a table are placed along an axis.
pub(crate) struct TimeAxis;

impl TimeAxis {
    pub(crate) fn position(row: usize, time: Option<Time>) -> f64 {
        Time::or_row(time, row).value(1.0)
    }

    /// The axis for the time column `name`, whose times are of the same kind as `sample`.
    pub(crate) fn named(name: Option<&str>, sample: Option<Time>) -> Axis {
        let name = name.unwrap_or("row k");
        match sample {
            Some(Time::Date(date)) if date.has_zone() => {
                Axis::new(&format!("{name} (UTC)"), Scale::Dates)
            }
            Some(Time::Date(_)) => Axis::new(name, Scale::Dates),
            _ => Axis::linear(name),
        }
    }
}

impl Axis {
    pub(crate) fn linear(label: &str) -> Self {
        Self::new(label, Scale::Linear)
    }

    pub(crate) fn logarithmic(label: &str) -> Self {
        Self::new(label, Scale::Logarithmic)
    }

    /// Spans the finite ones of `values`, and a share `margin` of their range to either side.
    pub(crate) fn covering(mut self, values: impl Iterator<Item = f64>, margin: f64) -> Self {
        let places = values.map(|value| self.stretch(value));
        let (low, high) = (places.filter(|place| place.is_finite()))
            .fold((LARGEST, -LARGEST), |(low, high), place| {
                (place.min(low).max(-LARGEST), place.max(high).min(LARGEST))
            });
        let (low, high) = if low > high { (0.0, 1.0) } else { (low, high) };
        let size = low.abs().max(high.abs());
        let pad = match self.scale {
            Scale::Logarithmic => (margin * (high - low)).max(0.55 - 0.5 * (high - low)),
            _ if high - low > (1e-14 * size).max(1.0 / LARGEST) => margin * (high - low),
            Scale::Linear if size > 1.0 / LARGEST => 1e-3 * size,
            _ => 1.0,
        };
        (self.low, self.high) = (low - pad, high + pad);
        self
    }

    pub(crate) fn length(&self) -> f64 {
        self.high - self.low
    }

    /// The place of a value, from 0 to 1.
    pub(super) fn share(&self, value: f64) -> f64 {
        ((self.stretch(value) - self.low) / (self.high - self.low)).clamp(0.0, 1.0)
    }

    /// The value at a place on a linear scale.
    pub(super) fn value(&self, share: f64) -> f64 {
        self.low + share * (self.high - self.low)
    }

    /// About `count` round values, with their labels.
    pub(super) fn ticks(&self, count: usize) -> Vec<(f64, String)> {
        let step = compute_tick_step(self.low, self.high, count);
        match self.scale {
            Scale::Linear => label_numbers(self.multiples(step), step),
            Scale::Logarithmic => (self.multiples(step.ceil()).into_iter())
                .map(|exponent| (10_f64.powf(exponent), label_power(exponent as i32)))
                .collect(),
            Scale::Dates if step < 1.0 => {
                let clock = calendar(step);
                let label = |(time, text): (f64, String)| {
                    let fraction = text.find('.').map_or("", |point| &text[point..]);
                    (time, clock.format_tick(time + 0.01 * step) + fraction)
                };
                let ticks = label_numbers(self.multiples(step), step);
                ticks.into_iter().map(label).collect()
            }
            Scale::Dates => {
                let calendar = calendar((self.high - self.low) / count as f64);
                let times = calendar.generate_ticks(self.low.ceil(), self.high);
                let label = |time| (time, calendar.format_tick(time));
                times.into_iter().map(label).collect()
            }
        }
    }

    fn new(label: &str, scale: Scale) -> Self {
        Self {
            label: label.into(),
            scale,
            low: 0.0,
            high: 1.0,
        }
    }

    fn stretch(&self, value: f64) -> f64 {
        match self.scale {
            Scale::Logarithmic => value.log10(),
            Scale::Linear | Scale::Dates => value,
        }
    }

    fn multiples(&self, step: f64) -> Vec<f64> {
        let counts = (self.low / step).ceil() as i64..=(self.high / step).floor() as i64;
        counts.map(|count| count as f64 * step).collect()
    }
}

/// Writes multiples of `step` with the digits that tell them apart, with exponents if that is much shorter.
fn label_numbers(values: Vec<f64>, step: f64) -> Vec<(f64, String)> {
    let exponent = |value: f64| (value.abs().log10() + 1e-9).floor() as i32;
    let is_quarter = (step / 10_f64.powi(exponent(step)) - 2.5).abs() < 0.1;
    let last_digit = exponent(step) - i32::from(is_quarter);
    let plain = |value: f64| format!("{value:.0$}", (-last_digit).max(0) as usize);
    let scientific = |value: f64| match value {
        0.0 => "0".into(),
        _ => format!(
            "{value:.0$e}",
            (exponent(value) - last_digit).max(0) as usize
        ),
    };
    let longest = |write: &dyn Fn(f64) -> String| values.iter().map(|&it| write(it).len()).max();
    let is_plain =
        longest(&plain) <= longest(&scientific).map(|length| length + usize::from(step >= 1.0) + 1);
    let label = |&value: &f64| {
        (
            value,
            if is_plain {
                plain(value)
            } else {
                scientific(value)
            },
        )
    };
    values.iter().map(label).collect()
}

fn label_power(exponent: i32) -> String {
    match exponent {
        -3..=4 => format!("{:.1$}", 10_f64.powi(exponent), (-exponent).max(0) as usize),
        _ => format!("1e{exponent}"),
    }
}

/// The finest round step of the calendar that is about so many seconds or more.
fn calendar(seconds: f64) -> DateTimeAxis {
    const DAY: f64 = 86_400.0;
    let units: [(DateUnit, f64, &[usize], &str); 5] = [
        (DateUnit::Second, 1.0, &[1, 2, 5, 15, 30], "%H:%M:%S"),
        (DateUnit::Minute, 60.0, &[1, 2, 5, 15, 30], "%H:%M"),
        (DateUnit::Hour, 3600.0, &[1, 2, 3, 6, 12], "%b %-d %H:%M"),
        (DateUnit::Day, DAY, &[1, 2, 4, 7, 14], "%Y-%m-%d"),
        (DateUnit::Month, 30.0 * DAY, &[1, 2, 3, 6], "%Y-%m"),
    ];
    for (unit, length, steps, format) in units {
        if let Some(&step) = (steps.iter()).find(|&&step| step as f64 * length > 0.8 * seconds) {
            let format = format.into();
            return DateTimeAxis { unit, step, format };
        }
    }
    let years = compute_tick_step(0.0, seconds / (365.0 * DAY), 1).ceil();
    DateTimeAxis::years("%Y").with_step(years as usize)
}
