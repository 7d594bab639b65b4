//! Holds the layout of `src` that DESIGN.md describes.
//!
//! A file *imports* another if it names an item that the other defines, through any number of
//! re-exports. A re-export by itself imports nothing, and neither does test code.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::Visit;
use syn::{Item, UseTree};

/// A folder may use those of the lines below its own.
const LAYERS: &[&[&str]] = &[
    &["ingest", "load"],
    &["job"],
    &["dataflow"],
    &["commit"],
    &["shard"],
    &["codec"],
    &["batch", "delta"],
    &["storage"],
    &["time"],
    &["threads"],
    &["error"],
];

/// These may use the public API, and [`HELPERS`].
const PLUGINS: &[&str] = &["ingest::connectors", "load::destinations"];

/// Private code that gives no access to a store. A user would write its like, or find a library.
const HELPERS: &[&str] = &[
    "error",
    "threads",
    "delta",
    "batch::instant",
    "batch::schema::json",
    "ingest::values",
    "load::export::json",
    "storage::backoff",
    "storage::durable_paths",
    "storage::postgres",
    "storage::sql",
];

/// A module's or an item's path from the root of the crate.
type ItemPath = Vec<String>;

#[derive(Default)]
struct Module {
    text: String,
    is_public: bool,
    defined: BTreeSet<String>,
    /// What each name that a `use` binds stands for, as it is written.
    bound: BTreeMap<String, ItemPath>,
    /// The names that a `pub use` binds.
    exported: Vec<String>,
    /// Every path in the code, as it is written.
    mentioned: Vec<ItemPath>,
}

fn is_test(attributes: &[syn::Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.into_iter().any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

/// Each name that `tree` binds, with its path.
fn bindings(tree: &UseTree, mut path: ItemPath) -> Vec<(String, ItemPath)> {
    let mut bind = |ident: &syn::Ident| {
        path.extend(Some(ident.to_string()).filter(|name| name != "self" || path.is_empty()));
        path.clone()
    };
    match tree {
        UseTree::Path(inner) => bindings(&inner.tree, bind(&inner.ident)),
        UseTree::Name(name) => {
            let path = bind(&name.ident);
            vec![(path[path.len() - 1].clone(), path)]
        }
        UseTree::Rename(rename) => vec![(rename.rename.to_string(), bind(&rename.ident))],
        UseTree::Group(group) => {
            group.items.iter().flat_map(|tree| bindings(tree, path.clone())).collect()
        }
        UseTree::Glob(_) => vec![("*".to_owned(), path)],
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        for (name, path) in bindings(&item.tree, Vec::new()) {
            match item.vis {
                syn::Visibility::Public(_) => self.exported.push(name.clone()),
                syn::Visibility::Restricted(_) => {}
                syn::Visibility::Inherited => self.mentioned.push(path.clone()),
            }
            self.bound.insert(name, path);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if !is_test(&item.attrs) {
            syn::visit::visit_item_mod(self, item);
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentioned.push(path.segments.iter().map(|part| part.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }
}

#[derive(Default)]
struct Crate(BTreeMap<ItemPath, Module>);

impl Crate {
    fn read() -> Self {
        let mut all = Self::default();
        all.add(Vec::new(), &Path::new(env!("CARGO_MANIFEST_DIR")).join("src/lib.rs"), true);
        assert!(all.0.len() > 150, "only {} files were found", all.0.len());
        all
    }

    fn add(&mut self, path: ItemPath, file: &Path, is_public: bool) {
        let text = std::fs::read_to_string(file).unwrap();
        let syntax = syn::parse_file(&text).unwrap();
        let mut module = Module { text, is_public, ..Module::default() };
        module.visit_file(&syntax);
        for item in &syntax.items {
            let name = match item {
                Item::Mod(child) if child.content.is_none() && !is_test(&child.attrs) => {
                    let folder = file.with_file_name(child.ident.to_string());
                    let files = [folder.with_extension("rs"), folder.join("mod.rs")];
                    let file: PathBuf = files.into_iter().find(|file| file.exists()).unwrap();
                    let is_public = is_public && matches!(child.vis, syn::Visibility::Public(_));
                    self.add([&path[..], &[child.ident.to_string()]].concat(), &file, is_public);
                    continue;
                }
                Item::Const(item) => &item.ident,
                Item::Enum(item) => &item.ident,
                Item::Fn(item) => &item.sig.ident,
                Item::Macro(syn::ItemMacro { ident: Some(name), .. }) => name,
                Item::Mod(item) => &item.ident,
                Item::Static(item) => &item.ident,
                Item::Struct(item) => &item.ident,
                Item::Trait(item) => &item.ident,
                Item::Type(item) => &item.ident,
                Item::Union(item) => &item.ident,
                _ => continue,
            };
            module.defined.insert(name.to_string());
        }
        self.0.insert(path, module);
    }

    /// The module that defines what `path` means within `module`, and the item's name there. There
    /// is no name if the path is that of a module, and nothing if it leads out of the crate.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<(ItemPath, Option<String>)> {
        let Some((first, rest)) = path.split_first() else { return Some((module.to_vec(), None)) };
        let (own, child) = (&self.0[module], [module, &path[..1]].concat());
        match first.as_str() {
            "crate" => self.resolve(&[], rest),
            "self" => self.resolve(module, rest),
            "super" => self.resolve(module.split_last()?.1, rest),
            _ if self.0.contains_key(&child)
                && !(rest.is_empty() && own.bound.contains_key(first)) =>
            {
                self.resolve(&child, rest)
            }
            _ if own.defined.contains(first) => Some((module.to_vec(), Some(first.clone()))),
            _ => {
                let target = own.bound.get(first).filter(|target| target[..] != path[..1])?;
                self.resolve(module, &[target, rest].concat())
            }
        }
    }

    /// Every import: who imports, from whom, and what.
    fn imports(&self) -> BTreeSet<(String, String, String)> {
        let mut imports = BTreeSet::new();
        for (path, module) in &self.0 {
            for (from, name) in module.mentioned.iter().filter_map(|item| self.resolve(path, item))
            {
                if let Some(name) = name.filter(|_| from != *path) {
                    imports.insert((path.join("::"), from.join("::"), name));
                }
            }
        }
        assert!(imports.len() > 1000, "only {} imports were found", imports.len());
        imports
    }

    /// What users can name, with the module that defines it.
    fn public_items(&self) -> BTreeSet<(String, String)> {
        let public = self.0.iter().filter(|(_, module)| module.is_public);
        let exported = public.flat_map(|(path, module)| {
            module.exported.iter().filter_map(|name| self.resolve(path, std::slice::from_ref(name)))
        });
        exported.filter_map(|(module, name)| Some((module.join("::"), name?))).collect()
    }
}

fn is_within(module: &str, folder: &str) -> bool {
    module == folder || module.starts_with(&format!("{folder}::"))
}

#[track_caller]
fn assert_none(what: &str, found: impl IntoIterator<Item = String>) {
    let found: BTreeSet<_> = found.into_iter().collect();
    assert!(found.is_empty(), "{what}:\n{}", Vec::from_iter(found).join("\n"));
}

#[test]
fn a_folder_uses_only_those_below_it() {
    let place = |module: &str| {
        let folder = module.split("::").next().unwrap().to_owned();
        let layer = LAYERS.iter().position(|layer| layer.contains(&folder.as_str()));
        (layer.unwrap_or_else(|| panic!("`{folder}` is in no layer")), folder)
    };
    let upward = Crate::read().imports().into_iter().filter(|(user, used, _)| {
        let (user, used) = (place(user), place(used));
        user != used && user.0 >= used.0
    });
    assert_none("imports against the order", upward.map(|import| format!("{import:?}")));
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let imports = Crate::read().imports();
    let mut edges: BTreeSet<_> = imports.iter().map(|(user, used, _)| (user, used)).collect();
    // What is left once every file at either end of a chain has gone lies on or between circles.
    loop {
        let (users, used): (BTreeSet<_>, BTreeSet<_>) = edges.iter().copied().unzip();
        let before = edges.len();
        edges.retain(|(user, other)| used.contains(user) && users.contains(other));
        if edges.len() == before {
            break;
        }
    }
    let reaches = |from: &String, to: &String| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
        while let Some(file) = next.pop() {
            if seen.insert(file) {
                next.extend(edges.iter().filter(|(user, _)| *user == file).map(|(_, used)| *used));
            }
        }
        seen.contains(to)
    };
    let circular = imports
        .iter()
        .filter(|(user, used, _)| edges.contains(&(user, used)) && reaches(used, user));
    assert_none("imports on a circle", circular.map(|import| format!("{import:?}")));
}

#[test]
fn connectors_and_destinations_use_only_what_a_user_could() {
    let all = Crate::read();
    let (public, imports) = (all.public_items(), all.imports());
    for plugin in PLUGINS {
        let own: Vec<_> = imports.iter().filter(|(user, ..)| is_within(user, plugin)).collect();
        assert!(own.len() > 50, "`{plugin}` has only {} imports", own.len());
        let private = own.into_iter().filter(|(_, used, name)| {
            !HELPERS.iter().chain([plugin]).any(|folder| is_within(used, folder))
                && !public.contains(&(used.clone(), name.clone()))
        });
        assert_none("private imports", private.map(|import| format!("{import:?}")));
        let files = all.0.iter().filter(|(path, _)| is_within(&path.join("::"), plugin));
        let prying = files.filter(|(_, module)| module.text.contains(".core"));
        assert_none("files that reach into a shard", prying.map(|(path, _)| path.join("::")));
    }
}

#[test]
fn what_commits_runs_no_dataflow() {
    let all = Crate::read();
    let files = all.0.iter().filter(|(path, _)| is_within(&path.join("::"), "commit"));
    let timely =
        files.filter(|(_, module)| module.mentioned.iter().any(|path| path[0] == "timely"));
    assert_none("files of `commit` that use timely", timely.map(|(path, _)| path.join("::")));
}

#[test]
fn only_commit_builds_an_append() {
    let imports = Crate::read().imports();
    let appends =
        imports.iter().filter(|(_, used, name)| is_within(used, "shard") && name == "Append");
    let users: Vec<_> = appends.map(|(user, ..)| user.clone()).collect();
    assert!(users.iter().any(|user| is_within(user, "commit")));
    let others =
        users.into_iter().filter(|user| !is_within(user, "commit") && !is_within(user, "shard"));
    assert_none("files that append by themselves", others);
}
