//! The layout of `src`: a top-level folder uses only those below it, and the modules of a folder form no cycle.
//! A folder's `mod.rs` counts as one of its modules, and test code counts like any other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use crate::disk::files_in;

/// Highest first. Folders on one line may not use each other.
const LAYERS: &[&[&str]] = &[
    &["mod", "fuzz"],
    &["cli"],
    &["http"],
    &["control"],
    &["actors"],
    &["apps", "connectors", "sql"],
    &["storage"],
    &["model"],
];

/// The segments of a path from the crate's root, or as it is written.
type Segments = Vec<String>;
/// The source of each module that has a file.
type Modules = BTreeMap<Segments, String>;
/// For each folder, and each of its modules, the other modules of the folder that it uses, each with an example.
type Uses = BTreeMap<Segments, BTreeMap<String, BTreeMap<String, String>>>;

fn module_of(file: &str) -> Segments {
    let segments = file.trim_end_matches(".rs").split('/');
    segments.filter(|segment| !["mod", "lib"].contains(segment)).map(str::to_owned).collect()
}

fn modules_in_src() -> Modules {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let module = |path: &Path| {
        let file = path.strip_prefix(&src).unwrap().to_str().unwrap();
        (file.ends_with(".rs") && file != "main.rs").then(|| (module_of(file), std::fs::read_to_string(path).unwrap()))
    };
    files_in(&src).iter().filter_map(|path| module(path)).collect()
}

/// Collects the paths of several segments, each with the module that it is written in. `prefix` is what stands
/// before the braces of a `use`.
fn collect_paths(tokens: TokenStream, module: &Segments, prefix: &Segments, paths: &mut Vec<(Segments, Segments)>) {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let is = |index: usize, text: &str| match tokens.get(index) {
        Some(TokenTree::Ident(ident)) => ident == text,
        Some(TokenTree::Punct(punct)) => text.chars().eq([punct.as_char()]),
        _ => false,
    };
    let mut path = prefix.clone();
    for (index, token) in tokens.iter().enumerate() {
        let follows = |distance: usize, text: &str| index >= distance && is(index - distance, text);
        match token {
            TokenTree::Group(_) if follows(1, "pub") => continue,
            TokenTree::Group(group) if follows(2, "mod") => {
                let inline = [module.clone(), vec![tokens[index - 1].to_string()]].concat();
                collect_paths(group.stream(), &inline, &Vec::new(), paths);
            }
            TokenTree::Group(group) => {
                let is_use_list = group.delimiter() == Delimiter::Brace && follows(1, ":") && follows(2, ":");
                collect_paths(group.stream(), module, &if is_use_list { path } else { Vec::new() }, paths);
            }
            TokenTree::Ident(_) if follows(1, "as") && !is(index + 1, ":") => continue,
            TokenTree::Ident(ident) if ident != "as" => {
                path.push(ident.to_string());
                if is(index + 1, ":") && is(index + 2, ":") && !is(index + 3, "<") {
                    continue;
                }
                paths.extend((path.len() > 1).then(|| (module.clone(), path)));
            }
            _ if is(index, ":") => continue,
            _ if is(index, "*") && !path.is_empty() => {
                paths.push((module.clone(), [path, vec!["*".to_owned()]].concat()));
            }
            _ => {}
        }
        path = prefix.clone();
    }
}

/// The paths within the crate that a file names, from the crate's root.
fn paths_in(file: &Segments, modules: &Modules) -> Vec<Segments> {
    let (mut written, mut imported) = (Vec::new(), BTreeMap::<String, Segments>::new());
    collect_paths(modules[file].parse().unwrap(), file, &Vec::new(), &mut written);
    let resolve = |(module, path): (Segments, Segments)| {
        let supers = path.iter().take_while(|segment| *segment == "super").count();
        let mut resolved = match path[0].as_str() {
            "crate" => path[1..].to_vec(),
            "self" => [&module, &path[1..]].concat(),
            "super" => [&module[..module.len() - supers], &path[supers..]].concat(),
            _ if modules.contains_key(&[&module, &path[..1]].concat()) => [module, path].concat(),
            first => [imported.get(first)?, &path[1..]].concat(),
        };
        resolved.pop_if(|last| last == "self");
        if let Some(name) = resolved.last().filter(|_| modules.contains_key(&resolved)) {
            imported.insert(name.clone(), resolved.clone());
        }
        Some(resolved)
    };
    written.into_iter().filter_map(resolve).collect()
}

fn uses_among(modules: &Modules) -> Uses {
    let mut uses = Uses::new();
    for file in modules.keys() {
        for path in paths_in(file, modules) {
            let used = (0..=path.len()).rev().map(|end| &path[..end]).find(|module| modules.contains_key(*module));
            let used = used.unwrap_or_default();
            let depth = file.iter().zip(used).take_while(|(one, other)| one == other).count();
            let [from, to] = [file, used].map(|module| module.get(depth).map_or("mod", String::as_str).to_owned());
            if from != to {
                let example = format!("{} uses {}", file.join("::"), path.join("::"));
                uses.entry(file[..depth].to_vec()).or_default().entry(from).or_default().insert(to, example);
            }
        }
    }
    uses
}

fn upward_uses(uses: &Uses) -> Vec<&str> {
    let layer = |folder: &str| {
        LAYERS.iter().position(|layer| layer.contains(&folder)).unwrap_or_else(|| panic!("add {folder} to LAYERS"))
    };
    let all = uses[&Vec::new()].iter().flat_map(|(from, used)| used.iter().map(move |used| (from, used)));
    all.filter(|(from, (to, _))| layer(from) >= layer(to)).map(|(_, (_, example))| example.as_str()).collect()
}

/// Each use that lies on a cycle.
fn cyclic_uses(uses: &Uses) -> Vec<&str> {
    let mut cyclic = Vec::new();
    for folder in uses.values() {
        let leads_to = |start: &String, goal: &String| {
            let (mut seen, mut open) = (BTreeSet::new(), vec![start]);
            while let Some(module) = open.pop() {
                open.extend(folder.get(module).into_iter().flat_map(BTreeMap::keys).filter(|next| seen.insert(*next)));
            }
            seen.contains(goal)
        };
        for (from, used) in folder {
            cyclic.extend(used.iter().filter(|(to, _)| leads_to(to, from)).map(|(_, example)| example.as_str()));
        }
    }
    cyclic
}

fn uses_of(files: &[(&str, &str)]) -> Uses {
    uses_among(&files.iter().map(|(file, source)| (module_of(file), (*source).to_owned())).collect())
}

#[test]
fn a_folder_uses_only_those_below_it() {
    let uses = uses_among(&modules_in_src());
    assert!(uses[&Vec::new()]["storage"].contains_key("model"), "the sources were not read");
    assert!(upward_uses(&uses).is_empty(), "{:#?}", upward_uses(&uses));
}

#[test]
fn the_modules_of_a_folder_form_no_cycle() {
    let uses = uses_among(&modules_in_src());
    assert!(cyclic_uses(&uses).is_empty(), "{:#?}", cyclic_uses(&uses));
}

#[test]
fn a_use_that_points_up_is_found_however_it_is_written() {
    let upward = |source| {
        let uses = uses_of(&[("http/mod.rs", "use crate::model::Id;"), ("model/mod.rs", ""), ("model/a.rs", source)]);
        upward_uses(&uses).len()
    };
    for source in [
        "use crate::http::Reply;",
        "use crate::{model, http as web};",
        "use crate::http::{self};",
        "use crate::http::*;",
        "fn f(reply: crate::http::Reply) {}",
        "fn f() { assert!(super::super::http::is_up::<u8>()) }",
        "mod tests { use super::super::super::http::Reply; }",
    ] {
        assert_eq!(upward(source), 1, "{source}");
    }
    assert_eq!(upward("// crate::http::Reply\nconst TEXT: &str = \"crate::http::Reply\"; use std::http::X;"), 0);
    let siblings = uses_of(&[("apps/mod.rs", "use crate::sql::Table;"), ("sql/mod.rs", "")]);
    assert_eq!(upward_uses(&siblings), ["apps uses sql::Table"]);
}

#[test]
fn a_cycle_is_found_through_a_sub_folder_and_through_mod_rs() {
    let cyclic = |parent, c| {
        let (a, b) = ("use super::b::inner::B;", "use crate::x::c::C;");
        let files = [("x/mod.rs", parent), ("x/a.rs", a), ("x/b/mod.rs", ""), ("x/b/inner.rs", b), ("x/c.rs", c)];
        cyclic_uses(&uses_of(&files)).len()
    };
    assert_eq!(cyclic("fn f() { a::f() }", "pub(in crate::x) struct C;"), 0);
    assert_eq!(cyclic("", "use super::a::{A, f};"), 3);
    assert_eq!(cyclic("", "use crate::x; fn f() { x::a::f() }"), 3);
    assert_eq!(cyclic("fn f() { a::f() }", "use super::Shared;"), 4);
}
