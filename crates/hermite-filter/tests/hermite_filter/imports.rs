//! The crate's modules import each other without a cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The top-level modules that are checked.
const FOLDERS: &[&str] = &[
    "adaptive",
    "control",
    "engine",
    "features",
    "fixed",
    "grid",
    "noiseless",
    "ode",
    "one_state",
    "roots",
];

type Module = Vec<String>;
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// Each file's code, without comments and inline tests.
fn read(folder: &Path, parent: &[String], sources: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = path.file_stem().unwrap().to_string_lossy().into_owned();
        let own = (name != "mod" && name != "lib").then_some(name);
        let module: Module = parent.iter().cloned().chain(own).collect();
        if path.is_dir() {
            read(&path, &module, sources);
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let lines = text.lines().take_while(|&line| line != "#[cfg(test)]");
        let code: Vec<_> = lines.filter_map(|line| line.split("//").next()).collect();
        sources.insert(module, code.join("\n"));
    }
}

/// Adds the paths of the use tree at the start of `text`, and returns what follows it.
fn expand<'t>(mut text: &'t str, mut path: Module, paths: &mut Vec<Module>) -> &'t str {
    loop {
        if let Some(list) = text.strip_prefix('{') {
            text = list.trim_start();
            while !text.starts_with('}') {
                text = expand(text, path.clone(), paths);
                text = text[text.find([',', '}']).unwrap()..].trim_start_matches([',', ' ', '\n']);
            }
            return &text[1..];
        }
        let end = text
            .find(|c: char| !c.is_alphanumeric() && c != '_')
            .unwrap();
        match &text[..end] {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name.to_owned()),
        }
        let Some(rest) = text[end..].strip_prefix("::") else {
            paths.push(path);
            return &text[end..];
        };
        text = rest;
    }
}

/// The paths that follow each `marker` in a module's code.
fn paths_after(code: &str, marker: &str, skip: usize, module: &Module) -> Vec<Module> {
    let mut paths = Vec::new();
    for (start, _) in code
        .match_indices(marker)
        .filter(|(start, _)| !code[..*start].ends_with("::"))
    {
        expand(&code[start + skip..], module.clone(), &mut paths);
    }
    paths
}

/// Which files each file uses, with re-exports followed to the file that defines the name.
fn file_graph(sources: &BTreeMap<Module, String>) -> Graph {
    let re_exports = |module: &Module| {
        let markers = ["pub use ", "pub(crate) use ", "pub(super) use "];
        markers
            .map(|marker| paths_after(&sources[module], marker, marker.len(), module))
            .concat()
    };
    let resolve = |mut path: Module| loop {
        let len = (0..=path.len())
            .rfind(|&len| sources.contains_key(&path[..len]))
            .unwrap();
        let file = path[..len].to_vec();
        match re_exports(&file)
            .into_iter()
            .find(|to| to.last() == path.get(len) && *to != path)
        {
            Some(to) => path = to,
            None => break file,
        }
    };
    let uses = |(module, code): (&Module, &String)| {
        let markers = [("crate::", 0), ("super::", 0), ("\nuse ", 5)];
        let paths = markers.map(|(marker, skip)| paths_after(code, marker, skip, module));
        (
            module.clone(),
            paths.concat().into_iter().map(resolve).collect(),
        )
    };
    sources.iter().map(uses).collect()
}

/// The modules on a cycle, or between two, once paths are cut to `depth` names.
fn cyclic(files: &Graph, depth: usize) -> Vec<Module> {
    let (cut, mut graph) = (
        |path: &Module| path[..depth.min(path.len())].to_vec(),
        Graph::new(),
    );
    for (from, to) in files {
        let others = to.iter().map(cut).filter(|to| *to != cut(from));
        graph.entry(cut(from)).or_default().extend(others);
    }
    let is_loose = |graph: &Graph, module: &Module| {
        !graph[module].iter().any(|to| graph.contains_key(to))
            || !graph.values().any(|to| to.contains(module))
    };
    while let Some(loose) = graph
        .keys()
        .find(|module| is_loose(&graph, module))
        .cloned()
    {
        graph.remove(&loose);
    }
    graph.into_keys().collect()
}

#[test]
fn neither_files_nor_folders_import_each_other() {
    let mut sources = BTreeMap::new();
    read(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        &[],
        &mut sources,
    );
    let mut files = file_graph(&sources);
    files.retain(|module, _| {
        module
            .first()
            .is_some_and(|top| FOLDERS.contains(&top.as_str()))
    });
    assert!(files.values().map(BTreeSet::len).sum::<usize>() > 200);
    for depth in 1..=4 {
        assert_eq!(cyclic(&files, depth), Vec::<Module>::new());
    }
}

#[test]
fn a_cycle_through_a_re_export_is_found() {
    let sources = [
        ("", "mod a;"),
        ("a", "pub(crate) use x::{Inner, Other};"),
        ("a/x", "fn f() { crate::b::g(); }"),
        ("b", "use super::{a::{self, Inner}, c::C};"),
        ("c", ""),
    ];
    let module = |path: &str| {
        path.split_terminator('/')
            .map(String::from)
            .collect::<Module>()
    };
    let files = file_graph(
        &sources
            .map(|(path, code)| (module(path), code.to_owned()))
            .into(),
    );
    assert_eq!(cyclic(&files, 2), ["a/x", "b"].map(module));
}
