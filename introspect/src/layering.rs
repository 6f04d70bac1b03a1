//! Tests that the crate's modules import each other in one direction.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Each top-level module, with the others that it may import.
const LAYERS: [(&str, &[&str]); 4] = [
    ("model", &[]),
    ("formats", &["model"]),
    ("track", &["model", "formats"]),
    ("offline", &["model", "formats"]),
];

type ModulePath = Vec<String>;

/// The absolute form of each `crate::` and `super::` path in the source of `module`.
fn paths_in(source: &str, module: &[String]) -> Vec<ModulePath> {
    let product = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: String = product
        .lines()
        .flat_map(|line| [line.split("//").next().unwrap(), " "])
        .collect();
    let mut paths = Vec::new();
    let (mut path, mut groups) = (String::new(), Vec::<String>::new());
    for next in code.chars() {
        match next {
            _ if next.is_alphanumeric() || "_:".contains(next) => path.push(next),
            '{' if path.ends_with("::") => groups.push(path.clone()),
            _ => {
                paths.extend(resolve(&path, module));
                groups.pop_if(|_| next == '}');
                path = groups.last().cloned().unwrap_or_default();
            }
        }
    }
    paths
}

fn resolve(path: &str, module: &[String]) -> Option<ModulePath> {
    let levels = path.matches("super::").count();
    let (base, rest) = match path.strip_prefix("crate::") {
        Some(rest) => (&[][..], rest),
        None if levels > 0 => (
            &module[..module.len() - levels],
            path.trim_start_matches("super::"),
        ),
        None => return None,
    };
    let rest = rest.split("::").map(String::from);
    (!path.ends_with("::")).then(|| base.iter().cloned().chain(rest).collect())
}

/// Each module under `file`, paired with each path that it names. Tests may import anything.
fn imports(file: &Path, parent: &[String]) -> Vec<(ModulePath, ModulePath)> {
    let mut module = parent.to_vec();
    match file.file_stem().unwrap().to_str().unwrap() {
        "tests" => return Vec::new(),
        "mod" => {}
        name => module.push(name.into()),
    }
    if file.is_dir() {
        let entries = fs::read_dir(file).unwrap();
        return entries
            .flat_map(|entry| imports(&entry.unwrap().path(), &module))
            .collect();
    }
    let paths = paths_in(&fs::read_to_string(file).unwrap(), &module);
    paths
        .into_iter()
        .map(|path| (module.clone(), path))
        .collect()
}

fn imports_of(layer: &str) -> Vec<(ModulePath, ModulePath)> {
    imports(
        &Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("src")
            .join(layer),
        &[],
    )
}

#[test]
fn grouped_and_relative_paths_are_found() {
    let source = "use crate::{a::{B, C}, D}; // crate::e\nsuper::super::f::g();";
    let paths = paths_in(source, &["x", "y", "z"].map(String::from));
    let paths: Vec<_> = paths.iter().map(|path| path.join("::")).collect();
    assert_eq!(paths, ["a::B", "a::C", "D", "x::f::g"]);
}

#[test]
fn each_layer_imports_only_those_below_it() {
    for (layer, below) in LAYERS {
        for (module, path) in imports_of(layer) {
            let is_allowed = path[0] == layer || below.contains(&&*path[0]);
            assert!(is_allowed, "{module:?} must not import {path:?}");
        }
    }
}

#[test]
fn the_submodules_of_the_model_have_no_cycle() {
    let edge =
        |(from, to): (ModulePath, ModulePath)| Some((from.get(1)?.clone(), to.get(1)?.clone()));
    let mut edges: BTreeSet<_> = imports_of("model").into_iter().filter_map(edge).collect();
    edges.retain(|(from, to)| from != to);
    while !edges.is_empty() {
        let importers: BTreeSet<_> = edges.iter().map(|(from, _)| from.clone()).collect();
        let count = edges.len();
        edges.retain(|(_, to)| importers.contains(to));
        assert!(
            edges.len() < count,
            "these imports contain a cycle: {edges:?}"
        );
    }
}
