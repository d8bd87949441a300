//! Reads the modules of a crate, and finds which of them each one imports.
//!
//! The analysis is by name alone, so it needs no build. It follows re-exports to the module that defines an item, and
//! leaves out code under `#[cfg(test)]`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, bail};
use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::visit::Visit;
use syn::{Item, ItemUse, UseTree};

/// The segments of a path. For a module they start below the crate's root, so the root's path is empty.
pub type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    /// The path behind each name that a `use` item brings into the module.
    imported_names: BTreeMap<String, Segments>,
    /// Every path that the module's code names, as it is written.
    named_paths: Vec<Segments>,
    reexports_glob: bool,
}

pub struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    /// `root` is the crate's `lib.rs` or `main.rs`.
    pub fn read(root: &Path) -> Result<Self> {
        let mut modules = Self(BTreeMap::new());
        modules.read_file(root, root.parent().context("the root file has no folder")?, Vec::new())?;
        Ok(modules)
    }

    /// `folder` holds the files of the module's children.
    fn read_file(&mut self, file: &Path, folder: &Path, path: Segments) -> Result<()> {
        let text = std::fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
        let syntax = syn::parse_file(&text).with_context(|| format!("cannot parse {}", file.display()))?;
        self.read_items(&syntax.items, folder, path).with_context(|| format!("in {}", file.display()))
    }

    fn read_items(&mut self, items: &[Item], folder: &Path, path: Segments) -> Result<()> {
        let mut module = Module::default();
        for item in items.iter().filter(|item| !is_test_only(item)) {
            let Item::Mod(child) = item else {
                module.visit_item(item);
                module.find_paths(item.to_token_stream());
                continue;
            };
            let name = child.ident.to_string();
            let (child_folder, file) = (folder.join(&name), folder.join(format!("{name}.rs")));
            let child_path = [path.clone(), vec![name]].concat();
            match &child.content {
                Some((_, items)) => self.read_items(items, &child_folder, child_path)?,
                None if file.is_file() => self.read_file(&file, &child_folder, child_path)?,
                None => self.read_file(&child_folder.join("mod.rs"), &child_folder, child_path)?,
            }
        }
        if module.reexports_glob {
            bail!("a `pub use` ends in `*`, which hides where each name is defined; list the names");
        }
        self.0.insert(path, module);
        Ok(())
    }

    /// Each pair of a module and a module of the same crate that it imports from.
    pub fn imports(&self) -> BTreeSet<(Segments, Segments)> {
        let mut imports = BTreeSet::new();
        for (importer, module) in &self.0 {
            let targets = module.named_paths.iter().filter_map(|path| self.resolve(importer, path, 0));
            imports.extend(targets.map(|target| (importer.clone(), target)));
        }
        imports
    }

    /// The module that `path` leads to when `scope` names it, or `None` if it leads out of the crate.
    fn resolve(&self, scope: &Segments, path: &[String], reexports_followed: usize) -> Option<Segments> {
        // `use bytes::bytes` names itself as far as this analysis can tell.
        const MAX_REEXPORTS: usize = 16;
        let mut current = scope.clone();
        for (position, segment) in path.iter().enumerate() {
            let child = [current.clone(), vec![segment.clone()]].concat();
            match segment.as_str() {
                "crate" => current.clear(),
                "super" => _ = current.pop()?,
                "self" => {}
                _ if self.0.contains_key(&child) => current = child,
                _ => {
                    return match self.0.get(&current)?.imported_names.get(segment) {
                        Some(source) if reexports_followed < MAX_REEXPORTS => {
                            self.resolve(&current, &[source, &path[position + 1..]].concat(), reexports_followed + 1)
                        }
                        Some(_) => None,
                        None => (position > 0).then_some(current),
                    };
                }
            }
        }
        Some(current)
    }
}

fn is_test_only(item: &Item) -> bool {
    let Item::Mod(module) = item else { return false };
    module.attrs.iter().any(|attribute| attribute.meta.to_token_stream().to_string().replace(' ', "") == "cfg(test)")
}

impl Module {
    fn add_use(&mut self, mut prefix: Segments, tree: &UseTree, is_reexport: bool) {
        let (source, name) = match tree {
            UseTree::Path(path) => {
                prefix.push(path.ident.to_string());
                return self.add_use(prefix, &path.tree, is_reexport);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(prefix.clone(), tree, is_reexport));
            }
            UseTree::Glob(_) => {
                self.reexports_glob |= is_reexport;
                return self.named_paths.push(prefix);
            }
            UseTree::Name(name) => (&name.ident, &name.ident),
            UseTree::Rename(rename) => (&rename.ident, &rename.rename),
        };
        if source != "self" {
            prefix.push(source.to_string());
        }
        let name = if name == "self" { prefix.last().cloned().unwrap_or_default() } else { name.to_string() };
        self.imported_names.insert(name, prefix.clone());
        self.named_paths.push(prefix);
    }

    /// Finds the paths that start with `crate` or `super` in any code. It reads tokens, so that it sees into macros.
    fn find_paths(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => colons += 1,
                TokenTree::Ident(name) if std::mem::take(&mut colons) == 2 => path.push(name.to_string()),
                other => {
                    self.add_path(std::mem::take(&mut path));
                    colons = 0;
                    match other {
                        TokenTree::Ident(name) => path.push(name.to_string()),
                        TokenTree::Group(group) => self.find_paths(group.stream()),
                        TokenTree::Punct(_) | TokenTree::Literal(_) => {}
                    }
                }
            }
        }
        self.add_path(path);
    }

    fn add_path(&mut self, path: Segments) {
        if matches!(&path[..], [first, _, ..] if first == "crate" || first == "super") {
            self.named_paths.push(path);
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_use(Vec::new(), &item.tree, !matches!(item.vis, syn::Visibility::Inherited));
    }
}
