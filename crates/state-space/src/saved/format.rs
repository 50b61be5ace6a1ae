//! The stored form of a saved belief.
//!
//! The first line is `nlfilter-belief VERSION CHECKSUM`, and the rest is JSON, whose CRC-32 the checksum
//! is. Members are spelled out here and not derived from the types, so that renaming a field cannot
//! change the format. A later version may add to it, and must go on reading this one.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{SavedBelief, StateLaw, Warp};
use crate::{Censoring, ErrorKind, Result, Row, Series};

const SIGNATURE: &str = "nlfilter-belief";
const VERSION: u32 = 1;

impl SavedBelief {
    /// The belief in a versioned format that every later release reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        let body = write_belief(self).to_string();
        let checksum = crc32fast::hash(body.as_bytes());
        format!("{SIGNATURE} {VERSION} {checksum:08x}\n{body}\n").into_bytes()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, and refuses what is damaged or of a later version.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let refuse = |problem| ErrorKind::BadSavedBelief { problem };
        let damaged = || refuse("is damaged or cut short");
        // An editor or a checkout may have added a byte-order mark or changed the line ends.
        let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
        let rest = (bytes.strip_prefix(SIGNATURE.as_bytes()))
            .ok_or(refuse("is some other kind of file, or empty"))?;
        let text = std::str::from_utf8(rest).map_err(|_| damaged())?;
        let (header, body) = text.split_once(['\n', '\r']).ok_or_else(damaged)?;
        let (mut words, body) = (header.split_whitespace(), body.trim());
        match words.next().and_then(|word| word.parse().ok()) {
            Some(VERSION) => {}
            None | Some(0) => return Err(damaged().into()),
            Some(_) => return Err(refuse("is from a newer release: upgrade to open it").into()),
        }
        let checksum = words.next().map(|word| u32::from_str_radix(word, 16));
        if checksum != Some(Ok(crc32fast::hash(body.as_bytes()))) {
            return Err(damaged().into());
        }
        let value = serde_json::from_str(body).map_err(|_| damaged())?;
        Ok(read_belief(&value).ok_or_else(damaged)?)
    }
}

/// JSON has no infinities or NaN, so those are written as text.
fn write_number(value: f64) -> Value {
    match value.is_finite() {
        true => value.into(),
        false => value.to_string().into(),
    }
}

fn write_numbers(values: &[f64]) -> Value {
    values.iter().copied().map(write_number).collect()
}

fn write_belief(belief: &SavedBelief) -> Value {
    let row = |row: Row<'_>| {
        let observations = row.observations().iter().map(|it| it.map(write_number));
        let side = |observation| match row.censoring(observation) {
            Censoring::None => "none",
            Censoring::Below => "below",
            Censoring::Above => "above",
        };
        let sides = || (0..row.observations().len()).map(side).collect::<Value>();
        json!({
            "censoring": row.is_censored().then(sides),
            "index": row.index(),
            "time": write_number(row.time()),
            "dt": write_number(row.dt()),
            "inputs": write_numbers(row.inputs()),
            "observations": observations.collect::<Value>(),
        })
    };
    let hints = (belief.hints.iter()).map(|(name, values)| (name, write_numbers(values)));
    json!({
        "labels": belief.labels,
        "hints": hints.collect::<Value>(),
        "law": belief.law.as_ref().map(write_law),
        "rows": belief.rows.rows().map(row).collect::<Value>(),
    })
}

fn write_warp(warp: &Warp) -> Value {
    match *warp {
        Warp::Identity => json!({ "map": "identity" }),
        Warp::Exp => json!({ "map": "exp" }),
        Warp::Probit { low, high } => json!({ "map": "probit", "low": low, "high": high }),
    }
}

fn write_law(law: &StateLaw) -> Value {
    match law {
        StateLaw::Gaussian {
            mean,
            root,
            diffuse,
        } => json!({
            "form": "gaussian",
            "mean": write_numbers(mean),
            "root": write_numbers(root),
            "diffuse": write_numbers(diffuse),
        }),
        StateLaw::Points {
            states,
            log_weights,
        } => json!({
            "form": "points",
            "states": write_numbers(states),
            "log_weights": write_numbers(log_weights),
        }),
        StateLaw::Curve {
            state,
            others,
            warp,
            pieces,
        } => {
            let pieces = pieces.iter().map(|(nodes, values)| {
                json!({ "nodes": write_numbers(nodes), "log_density": write_numbers(values) })
            });
            json!({
                "form": "curve",
                "state": state,
                "others": write_numbers(others),
                "warp": write_warp(warp),
                "pieces": pieces.collect::<Value>(),
            })
        }
        StateLaw::Lattice {
            origin,
            axes,
            counts,
            warps,
            log_density,
        } => json!({
            "form": "lattice",
            "origin": write_numbers(origin),
            "axes": write_numbers(axes),
            "counts": counts,
            "warps": warps.iter().map(write_warp).collect::<Value>(),
            "log_density": write_numbers(log_density),
        }),
        StateLaw::Mixture(parts) => {
            let parts = parts.iter().map(
                |(weight, law)| json!({ "log_weight": write_number(*weight), "law": write_law(law) }),
            );
            json!({ "form": "mixture", "parts": parts.collect::<Value>() })
        }
        StateLaw::Independent(groups) => {
            let groups = (groups.iter()).map(
                |(states, belief)| json!({ "states": states, "belief": write_belief(belief) }),
            );
            json!({ "form": "independent", "groups": groups.collect::<Value>() })
        }
    }
}

fn read_number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok())
}

fn read_count(value: &Value) -> Option<usize> {
    value.as_u64()?.try_into().ok()
}

fn read_list<T>(value: &Value, read: impl Fn(&Value) -> Option<T>) -> Option<Vec<T>> {
    value.as_array()?.iter().map(read).collect()
}

fn read_numbers(value: &Value) -> Option<Vec<f64>> {
    read_list(value, read_number)
}

fn read_map<T>(value: &Value, read: impl Fn(&Value) -> Option<T>) -> Option<BTreeMap<String, T>> {
    let members = value.as_object()?.iter();
    (members.map(|(name, value)| Some((name.clone(), read(value)?)))).collect()
}

fn read_optional<T>(value: &Value, read: impl Fn(&Value) -> Option<T>) -> Option<Option<T>> {
    match value {
        Value::Null => Some(None),
        _ => read(value).map(Some),
    }
}

fn read_belief(value: &Value) -> Option<SavedBelief> {
    let mut rows = Series::new();
    for row in value["rows"].as_array()? {
        let observations = read_list(&row["observations"], |it| read_optional(it, read_number))?;
        let sides = read_optional(&row["censoring"], |it| read_list(it, read_censoring))?;
        let sides = sides.unwrap_or_default();
        (sides.is_empty() || sides.len() == observations.len()).then_some(())?;
        rows.push(
            &Row::new(read_count(&row["index"])?, &observations)
                .with_time(read_number(&row["time"])?, read_number(&row["dt"])?)
                .with_inputs(&read_numbers(&row["inputs"])?)
                .with_censoring(&sides),
        );
    }
    Some(SavedBelief {
        law: read_optional(value.get("law")?, read_law)?,
        rows,
        hints: read_map(&value["hints"], read_numbers)?,
        labels: read_map(&value["labels"], |it| it.as_str().map(String::from))?,
    })
}

fn read_censoring(value: &Value) -> Option<Censoring> {
    Some(match value.as_str()? {
        "none" => Censoring::None,
        "below" => Censoring::Below,
        "above" => Censoring::Above,
        _ => return None,
    })
}

fn read_warp(value: &Value) -> Option<Warp> {
    Some(match value["map"].as_str()? {
        "identity" => Warp::Identity,
        "exp" => Warp::Exp,
        "probit" => Warp::Probit {
            low: value["low"].as_f64()?,
            high: value["high"].as_f64()?,
        },
        _ => return None,
    })
}

fn read_law(value: &Value) -> Option<StateLaw> {
    let numbers = |member: &str| read_numbers(&value[member]);
    Some(match value["form"].as_str()? {
        "gaussian" => StateLaw::Gaussian {
            mean: numbers("mean")?,
            root: numbers("root")?,
            diffuse: numbers("diffuse")?,
        },
        "points" => StateLaw::Points {
            states: numbers("states")?,
            log_weights: numbers("log_weights")?,
        },
        "curve" => StateLaw::Curve {
            state: read_count(&value["state"])?,
            others: numbers("others")?,
            warp: read_warp(&value["warp"])?,
            pieces: read_list(&value["pieces"], |piece| {
                read_numbers(&piece["nodes"]).zip(read_numbers(&piece["log_density"]))
            })?,
        },
        "lattice" => StateLaw::Lattice {
            origin: numbers("origin")?,
            axes: numbers("axes")?,
            counts: read_list(&value["counts"], read_count)?,
            warps: read_list(&value["warps"], read_warp)?,
            log_density: numbers("log_density")?,
        },
        "mixture" => StateLaw::Mixture(read_list(&value["parts"], |part| {
            read_number(&part["log_weight"]).zip(read_law(&part["law"]))
        })?),
        "independent" => StateLaw::Independent(read_list(&value["groups"], |group| {
            read_list(&group["states"], read_count).zip(read_belief(&group["belief"]))
        })?),
        _ => return None,
    })
}
