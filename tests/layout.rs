//! The shape of the source: imports point one way, and the two routers stay in one file each.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{ImplItem, Item, ItemMod, ItemUse, UseTree, Visibility};
use tip_rig::top_folder;
use walkdir::WalkDir;

/// A module's or an item's names from the top of its crate.
type Names = Vec<String>;

/// The paths that one file uses.
#[derive(Default)]
struct Paths {
    all: Vec<Names>,
    /// What each name that it imports stands for.
    imported: BTreeMap<String, Names>,
}

impl Paths {
    fn import(&mut self, mut path: Names, tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(path.clone(), tree));
            }
            UseTree::Glob(_) => return self.all.push(path),
            UseTree::Name(one) => (&one.ident, &one.ident),
            UseTree::Rename(one) => (&one.ident, &one.rename),
        };
        path.push(name.to_string());
        self.imported.insert(alias.to_string(), path.clone());
        self.all.push(path);
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.import(Names::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.all.push(path.segments.iter().map(|step| step.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    /// Inline modules hold unit tests and constants. `pub(crate)` is no import either.
    fn visit_item_mod(&mut self, _: &ItemMod) {}
    fn visit_visibility(&mut self, _: &Visibility) {}
}

struct Crate(BTreeMap<Names, Paths>);

impl Crate {
    fn of<'a>(files: impl IntoIterator<Item = (&'a Path, &'a syn::File)>) -> Self {
        let modules = files.into_iter().map(|(path, file)| {
            let mut names: Names =
                path.with_extension("").iter().map(|name| name.to_string_lossy().into()).collect();
            names.pop_if(|last| ["lib", "main", "mod"].contains(&&**last));
            // The predictors declare their file formats at the top.
            names.retain(|name| name != "formats");
            let mut paths = Paths::default();
            paths.visit_file(file);
            (names, paths)
        });
        Self(modules.collect())
    }

    /// The module that defines what a path names, through any re-exports.
    fn home(&self, from: &Names, path: &[String]) -> Names {
        let mut at = from.clone();
        for (step, name) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(name)].concat();
            let imported = self.0.get(&at).and_then(|paths| paths.imported.get(name));
            match (&**name, imported) {
                ("crate", _) => at.clear(),
                ("super", _) => drop(at.pop()),
                ("self", _) => {}
                _ if self.0.contains_key(&child) => at = child,
                (_, Some(origin)) if step > 0 => {
                    return self.home(&at, &[origin, &path[step + 1..]].concat());
                }
                _ => break,
            }
        }
        at
    }

    /// The modules that lie on a cycle among siblings, each counted with all that is below it.
    fn cycles(&self) -> BTreeSet<String> {
        let mut edges = BTreeSet::new();
        for (from, paths) in &self.0 {
            for to in paths.all.iter().map(|path| self.home(from, path)) {
                let fork = from.iter().zip(&to).position(|(one, other)| one != other);
                edges.extend(fork.map(|at| (from[..=at].join("::"), to[..=at].join("::"))));
            }
        }
        loop {
            let (importers, imported): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
            if importers == imported {
                return importers;
            }
            edges.retain(|(from, to)| imported.contains(from) && importers.contains(to));
        }
    }
}

/// Each Rust file under a folder, by its path from there.
fn parse_all(folder: &Path) -> Vec<(PathBuf, syn::File)> {
    let paths = WalkDir::new(folder).into_iter().map(|entry| entry.unwrap().into_path());
    let parse = |path: PathBuf| {
        let file = syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap();
        (path.strip_prefix(folder).unwrap().into(), file)
    };
    paths.filter(|path| path.extension() == Some("rs".as_ref())).map(parse).collect()
}

#[test]
fn a_cycle_is_found_through_folders_and_re_exports() {
    let files = [
        ("lib.rs", "pub use b::B; use a::A;"),
        ("a/mod.rs", "use inner::Inner; use crate::c::C;"),
        ("a/inner.rs", "use super::A; fn f(_: crate::B) {}"),
        ("b.rs", "use crate::{a::A, c::C};"),
        ("c.rs", "use crate::Top;"),
    ];
    let files = files.map(|(path, text)| (Path::new(path), syn::parse_file(text).unwrap()));
    let cycles = Crate::of(files.iter().map(|(path, file)| (*path, file))).cycles();
    assert_eq!(Vec::from_iter(cycles), ["a", "b"]);
}

#[test]
fn no_crate_has_a_cycle_of_imports() {
    let top = top_folder();
    let near = WalkDir::new(top).max_depth(3).into_iter();
    let near = near.filter_entry(|entry| entry.file_name() != "target");
    let sources = near.map(|entry| entry.unwrap().into_path()).filter(|path| path.ends_with("src"));
    let (mut crates, mut cycles) = (0, Vec::new());
    for folder in sources {
        let files = parse_all(&folder);
        let modules = Crate::of(files.iter().map(|(path, file)| (&**path, file))).cycles();
        cycles.extend((!modules.is_empty()).then_some((folder, modules)));
        crates += 1;
    }
    assert!(crates >= 13 && cycles.is_empty(), "{crates} crates: {cycles:#?}");
}

#[test]
fn the_engine_and_the_controller_are_each_in_one_file_with_private_fields() {
    for (folder, name, home) in
        [("engine", "Engine", "engine.rs"), ("daemon", "Controller", "event_loop/mod.rs")]
    {
        let mut homes = BTreeSet::new();
        for (path, file) in parse_all(&top_folder().join("controller").join(folder).join("src")) {
            let is_here = file.items.iter().fold(false, |found, item| match item {
                Item::Struct(it) if it.ident == name => {
                    assert!(
                        it.fields.iter().all(|field| matches!(field.vis, Visibility::Inherited))
                    );
                    true
                }
                Item::Impl(block) => {
                    let of_it =
                        matches!(&*block.self_ty, syn::Type::Path(ty) if ty.path.is_ident(name));
                    found || of_it && block.items.iter().any(|item| matches!(item, ImplItem::Fn(_)))
                }
                _ => found,
            });
            homes.extend(is_here.then_some(path));
        }
        assert_eq!(Vec::from_iter(homes), [Path::new(home)]);
    }
}
