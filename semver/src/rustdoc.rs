//! Makes items that are re-exported from another crate visible to cargo-semver-checks.
//!
//! A crate's rustdoc JSON has only the path of such an item, so cargo-semver-checks reports it as
//! missing. With the other crate's JSON merged in, the item is checked like any other.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Each merged crate gets a range of this many ids. An id has 32 bits.
const IDS_PER_CRATE: u64 = 1 << 24;

/// The `crate_id` of the items that a crate defines itself.
const LOCAL_CRATE: u32 = 0;

/// The rustdoc JSON of one crate.
#[derive(Deserialize, Serialize)]
struct Crate {
    root: u64,
    format_version: u32,
    crate_version: Value,
    includes_private: bool,
    external_crates: Value,
    target: Value,
    /// The crate's items, by id.
    index: HashMap<u64, Value>,
    /// Where each item that the crate mentions is defined, by id.
    paths: HashMap<u64, Definition>,
}

#[derive(Clone, Deserialize, Serialize)]
struct Definition {
    crate_id: u32,
    /// The crate, the modules and the item's name.
    path: Vec<String>,
    kind: String,
}

impl Crate {
    /// The names of the crates from which this one re-exports items.
    fn reexported_crates(&self) -> impl Iterator<Item = &String> {
        self.index.values().filter_map(|item| {
            let target = item["inner"]["use"]["id"].as_u64()?;
            self.paths.get(&target)?.path.first()
        })
    }

    /// Adds the path and the id of every public item in and below a module to `found`.
    fn list_module(&self, module: u64, prefix: &str, found: &mut BTreeMap<String, u64>) {
        let members = self.index.get(&module);
        let members = members.and_then(|item| item["inner"]["module"]["items"].as_array());
        for member in members.into_iter().flatten() {
            let item = member.as_u64().and_then(|id| self.index.get(&id));
            let Some(item) = item.filter(|item| item["visibility"] == "public") else {
                continue;
            };
            // An import has the name under which it is visible, and the id of its target.
            let entry = item["inner"].get("use").unwrap_or(item);
            let (Some(name), Some(id)) = (entry["name"].as_str(), entry["id"].as_u64()) else {
                continue;
            };
            if entry["is_glob"] == true {
                self.list_module(id, prefix, found);
            } else {
                let path = format!("{prefix}::{name}");
                self.list_module(id, &path, found);
                found.insert(path, id);
            }
        }
    }
}

/// A library's interface, with the items that it re-exports from the workspace's other libraries.
pub(crate) struct Api {
    /// The rustdoc JSON, for cargo-semver-checks.
    pub(crate) file: PathBuf,
    contents: Crate,
    public_paths: BTreeMap<String, u64>,
}

impl Api {
    /// Reads a package's JSON from `directory`, and merges in that of each crate there from which
    /// it re-exports, directly or not.
    pub(crate) fn load(directory: &Path, package: &str) -> Result<Self> {
        let file_of = |name: &str| directory.join(name).with_extension("json");
        let mut names = vec![package.replace('-', "_")];
        let mut crates = Vec::new();
        while let Some(name) = names.get(crates.len()) {
            let json = fs::read(file_of(name)).with_context(|| format!("no library {name}"))?;
            let parsed: Crate = serde_json::from_slice(&json)?;
            for other in parsed.reexported_crates() {
                if !names.contains(other) && file_of(other).exists() {
                    names.push(other.clone());
                }
            }
            crates.push(parsed);
        }

        let contents = merge(crates);
        let file = file_of(&format!("{package}-merged"));
        fs::write(&file, serde_json::to_vec(&contents)?)?;
        let mut public_paths = BTreeMap::new();
        contents.list_module(contents.root, &names[0], &mut public_paths);
        Ok(Self {
            file,
            contents,
            public_paths,
        })
    }

    /// The public type aliases that `newer` lacks. cargo-semver-checks has no lint for these.
    pub(crate) fn aliases_missing_from(&self, newer: &Self) -> Vec<&str> {
        let is_alias = |id| {
            self.contents
                .paths
                .get(id)
                .is_some_and(|d| d.kind == "type_alias")
        };
        self.public_paths
            .iter()
            .filter(|(path, id)| is_alias(*id) && !newer.public_paths.contains_key(*path))
            .map(|(path, _)| path.as_str())
            .collect()
    }
}

/// Adds the items of all crates to the first, and points references between them at those items.
fn merge(mut crates: Vec<Crate>) -> Crate {
    let offsets = || (0..).map(|position| position * IDS_PER_CRATE);
    let mut defined = HashMap::new();
    for (source, offset) in crates.iter().zip(offsets()) {
        for (id, definition) in source.paths.clone() {
            if definition.crate_id == LOCAL_CRATE {
                defined.insert((definition.path, definition.kind), id + offset);
            }
        }
    }

    let (mut index, mut paths) = (HashMap::new(), HashMap::new());
    for (source, offset) in crates.iter_mut().zip(offsets()) {
        let mut redirects = HashMap::new();
        for (id, definition) in source.paths.drain() {
            let key = (definition.path.clone(), definition.kind.clone());
            match defined.get(&key) {
                Some(&target) if definition.crate_id != LOCAL_CRATE => {
                    redirects.insert(id, target);
                }
                _ => {
                    paths.insert(id + offset, definition);
                }
            }
        }
        let new_id = |id| redirects.get(&id).copied().unwrap_or(id + offset);
        for (id, mut item) in source.index.drain() {
            if !redirects.contains_key(&id) {
                renumber(&mut item, &new_id);
                index.insert(id + offset, item);
            }
        }
    }
    Crate {
        index,
        paths,
        ..crates.swap_remove(0)
    }
}

/// Replaces each id in an item. Every number is an id, except under three keys.
fn renumber(value: &mut Value, new_id: &impl Fn(u64) -> u64) {
    match value {
        Value::Number(number) => {
            if let Some(id) = number.as_u64() {
                *number = new_id(id).into();
            }
        }
        Value::Array(elements) => elements.iter_mut().for_each(|e| renumber(e, new_id)),
        Value::Object(fields) => {
            for (key, field) in fields {
                if !matches!(key.as_str(), "attrs" | "crate_id" | "span") {
                    renumber(field, new_id);
                }
            }
        }
        _ => {}
    }
}
