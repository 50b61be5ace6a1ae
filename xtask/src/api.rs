//! `cargo xtask api`: whether every public item of the last release is still there, as it was.
//!
//! `xtask/released/` holds one line for each promise that a crate has made. A crate may add promises.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use public_api::tokens::Token;
use serde_json::Value;

use crate::{Result, in_repository, write};

/// Traits that only the compiler can name, so that no program relies on them.
const UNSTABLE_TRAITS: [&str; 3] = ["Freeze", "StructuralPartialEq", "UnsafeUnpin"];

/// The arguments of `cargo xtask api`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Record the public items of the checkout in this folder as released
    #[arg(long, value_name = "DIR")]
    record: Option<PathBuf>,
}

/// Fails if a released item is gone or has changed.
pub fn run(options: &Options) -> Result {
    let root = options.record.clone().unwrap_or_else(|| in_repository(""));
    let (documents, folder) = (document(&root)?, in_repository("xtask/released"));
    if options.record.is_some() {
        return documents.iter().try_for_each(|(name, json)| {
            let lines: String = promises(json)?
                .into_iter()
                .map(|line| line + "\n")
                .collect();
            write(&folder.join(format!("{name}.txt")), lines)
        });
    }
    let (mut released, mut broken) = (0, 0);
    for file in std::fs::read_dir(folder)? {
        let path = file?.path();
        let json = documents
            .iter()
            .find(|(name, _)| path.file_stem().is_some_and(|stem| stem == name.as_str()));
        let present = json
            .map(|(_, json)| promises(json))
            .transpose()?
            .unwrap_or_default();
        for line in std::fs::read_to_string(&path)?.lines() {
            released += 1;
            if !present.contains(line) {
                broken += 1;
                eprintln!("no longer true: {line}");
            }
        }
    }
    if broken > 0 {
        return Err(format!("{broken} of {released} released items are gone or changed").into());
    }
    println!("All {released} released items are as they were.");
    Ok(())
}

/// Each published library's name, and rustdoc's JSON file for it.
fn document(root: &Path) -> Result<Vec<(String, PathBuf)>> {
    let cargo = || {
        let mut command = Command::new(env!("CARGO"));
        command.current_dir(root);
        command
    };
    let metadata = cargo()
        .args(["metadata", "--no-deps", "--format-version", "1"])
        .output()?;
    let metadata: Value = serde_json::from_slice(&metadata.stdout)?;
    let mut rustdoc = cargo();
    rustdoc.args(["doc", "--quiet", "--workspace", "--no-deps", "--lib"]);
    rustdoc.env("RUSTDOC", in_repository(".ci/rustdoc-json"));
    if !rustdoc
        .env(
            "RUSTDOCFLAGS",
            "-Z unstable-options --output-format json --cap-lints allow",
        )
        .status()?
        .success()
    {
        return Err("rustdoc failed".into());
    }
    let folder = Path::new(metadata["target_directory"].as_str().unwrap_or("target")).join("doc");
    let published = metadata["packages"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|package| package["publish"].is_null());
    let file = |name: &str| {
        (
            name.to_owned(),
            folder.join(name.replace('-', "_") + ".json"),
        )
    };
    Ok(published
        .filter_map(|package| package["name"].as_str())
        .map(file)
        .collect())
}

fn promises(json: &Path) -> Result<BTreeSet<String>> {
    let api = public_api::Builder::from_rustdoc_json(json)
        .omit_blanket_impls(true)
        .build()?;
    let document: Value = serde_json::from_slice(&std::fs::read(json)?)?;
    let index = &document["index"];
    let is_of_trait = |item: &&public_api::PublicItem| {
        index[item.id().0.to_string()]["inner"]["impl"]["trait"].is_object()
    };
    let trait_implementations: HashSet<_> = api
        .items()
        .filter(is_of_trait)
        .map(|item| item.id())
        .collect();
    let mut lines = BTreeSet::new();
    for item in api.items() {
        let (line, entry) = (
            signature(&item.tokens().collect::<Vec<_>>()),
            &index[item.id().0.to_string()],
        );
        // That a trait is implemented says all there is about its methods, and that one is not is no promise.
        let is_implied = entry["inner"]["function"].is_object()
            && item
                .parent_id()
                .is_some_and(|id| trait_implementations.contains(&id));
        let is_inherent =
            entry["inner"]["impl"].is_object() && !trait_implementations.contains(&item.id());
        let is_unstable = UNSTABLE_TRAITS
            .iter()
            .any(|name| line.contains(&format!(" {name} for ")));
        if !(is_implied
            || is_inherent
            || is_unstable
            || entry["inner"]["impl"]["is_negative"] == true)
        {
            lines.extend(
                closed_list(entry, index).map(|members| format!("{line} has only {members}")),
            );
            lines.insert(line);
        }
    }
    Ok(lines)
}

/// An item as text, without the modules that define the types in it, so that a type may move behind a
/// re-export. The item's own path is kept.
fn signature(tokens: &[&Token]) -> String {
    let is_symbol = |at: usize, symbol: &str| matches!(tokens.get(at), Some(Token::Symbol(text)) if text == symbol);
    let is_implementation = tokens.iter().any(|token| token.text() == "impl")
        && tokens.iter().all(|token| token.text() != "pub");
    let (mut text, mut is_own_path, mut has_begun, mut at) =
        (String::new(), !is_implementation, false, 0);
    while let Some(token) = tokens.get(at) {
        let is_name = matches!(token, Token::Identifier(_));
        has_begun |= is_name;
        is_own_path &= !(has_begun && (matches!(token, Token::Whitespace) || is_symbol(at, "(")));
        match is_name && !is_own_path && is_symbol(at + 1, "::") {
            true => at += 1,
            false => text += token.text(),
        }
        at += 1;
    }
    text
}

/// The members to which none may be added: the variants or the fields that a caller can list in full, or the
/// methods that an implementation of a trait must have.
fn closed_list(entry: &Value, index: &Value) -> Option<String> {
    let inner = &entry["inner"];
    let (plain, variant) = (
        &inner["struct"]["kind"]["plain"],
        &inner["variant"]["kind"]["struct"],
    );
    let is_open = entry["attrs"].to_string().contains("non_exhaustive")
        || plain["has_stripped_fields"] == true;
    let lists = [
        &inner["enum"]["variants"],
        &plain["fields"],
        &variant["fields"],
        &inner["trait"]["items"],
    ];
    let members = lists
        .into_iter()
        .find_map(Value::as_array)
        .filter(|_| !is_open)?
        .iter()
        .map(|id| &index[id.to_string()]);
    let needed = members.filter(|member| member["inner"]["function"]["has_body"] != true);
    let names: BTreeSet<&str> = needed
        .filter_map(|member| member["name"].as_str())
        .collect();
    Some(format!("[{}]", Vec::from_iter(names).join(", ")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_variant_or_a_required_method_joins_a_closed_list() {
        let index = json!({
            "1": { "name": "a" },
            "2": { "name": "provided", "inner": { "function": { "has_body": true } } },
            "3": { "name": "required", "inner": { "function": { "has_body": false } } },
        });
        let list = |entry: Value| closed_list(&entry, &index);
        assert_eq!(
            list(json!({ "inner": { "enum": { "variants": [1] } } })).unwrap(),
            "[a]"
        );
        assert_eq!(
            list(json!({ "inner": { "trait": { "items": [2, 3] } } })).unwrap(),
            "[required]"
        );
        assert_eq!(
            list(json!({ "attrs": ["non_exhaustive"], "inner": { "enum": { "variants": [1] } } })),
            None
        );
    }
}
