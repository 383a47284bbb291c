//! Holds the source tree to the shape that docs/architecture.md describes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// From the top down.
const LAYERS: [&str; 7] = ["api", "raw", "engines", "watch", "call", "wait", "sys"];

/// A module's path from the crate's root.
type Module = Vec<String>;

/// Every module that has a file, and its code without the comments.
fn sources() -> BTreeMap<Module, String> {
    fn read(folder: &Path, module: &[String], found: &mut BTreeMap<Module, String>) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
            let is_own = name == "mod" || name == "lib";
            let module: Module = module.iter().cloned().chain((!is_own).then_some(name)).collect();
            if path.is_dir() {
                read(&path, &module, found);
            } else {
                let text = fs::read_to_string(&path).unwrap();
                let shipped = text.split("\nmod tests {").next().unwrap();
                let code = shipped.lines().map(|line| line.split("//").next().unwrap());
                found.insert(module, code.collect::<Vec<_>>().join(" "));
            }
        }
    }
    let mut found = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut found);
    found
}

/// Adds every path that the start of `text` spells, as in `a::{b, c::d}`, and returns the rest.
fn paths<'a>(text: &'a str, mut path: Module, found: &mut Vec<Module>) -> &'a str {
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            rest = paths(rest.trim_start(), path.clone(), found);
            rest = rest[rest.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return &rest.trim_start()[1..];
    }
    let (word, rest) =
        text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap());
    match word {
        "crate" => path.clear(),
        "super" => _ = path.pop(),
        "self" => {}
        name => path.push(name.to_owned()),
    }
    rest.strip_prefix("::").map(|rest| paths(rest, path.clone(), found)).unwrap_or_else(|| {
        found.push(path);
        rest
    })
}

/// For each file, the files that it names. A folder's own file also depends on what is in it.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let sources = sources();
    let of = |module: &Module, code: &str| {
        let mut named = Vec::new();
        // Such code is in a module of its own, where `super` is the file.
        let code = code.replace("[super::", "[");
        for (at, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
            paths(&code[at..], module.clone(), &mut named);
        }
        let file_of = |path: Module| {
            (0..=path.len()).rev().map(|n| path[..n].to_vec()).find(|p| sources.contains_key(p))
        };
        let children = sources.keys().filter(|other| other.starts_with(module)).cloned();
        named
            .into_iter()
            .filter_map(file_of)
            .chain(children)
            .filter(|file| file != module)
            .collect()
    };
    sources.iter().map(|(module, code)| (module.clone(), of(module, code))).collect()
}

#[test]
fn a_file_imports_only_its_own_layer_and_those_below() {
    let depth = |module: &Module| {
        let layer = module.first()?;
        Some(LAYERS.iter().position(|known| known == layer).expect("every file is in a layer"))
    };
    let mut downward = 0;
    for (file, imported) in imports() {
        for other in imported {
            assert!(depth(&file) <= depth(&other), "{file:?} imports {other:?}");
            downward += usize::from(!file.is_empty() && depth(&file) < depth(&other));
        }
    }
    assert!(downward > 50, "the imports were not found");
}

#[test]
fn no_engine_imports_another_or_is_watched_from_inside() {
    for (file, imported) in imports() {
        let [layer, engine, ..] = &file[..] else { continue };
        if layer == "engines" && !["dispatch", "place"].contains(&&**engine) {
            for other in imported.iter().filter(|other| ["engines", "watch"].contains(&&*other[0]))
            {
                assert!(other.starts_with(&file[..2]), "{file:?} imports {other:?}");
            }
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    while let Some(leaf) = left
        .iter()
        .find(|(_, imported)| imported.iter().all(|other| !left.contains_key(other)))
        .map(|(file, _)| file.clone())
    {
        left.remove(&leaf);
    }
    assert!(left.is_empty(), "these are in a circle, or import one: {:?}", left.keys());
}
