//! Finds import circles among the modules of one crate.
//!
//! The rule applies at each level of the module tree: among the children of one module, imports must run one way, where
//! a child stands for everything inside it. A module and its own children may use each other, because Rust spreads the
//! `impl` blocks of a large type over the children of the module that defines it.

use std::collections::{BTreeMap, BTreeSet};

use crate::modules::{Crate, Segments};

/// For each module, the siblings that it imports from, each with one import that shows it.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

/// Describes each distinct circle by the imports that form it.
pub fn find(modules: &Crate) -> Vec<String> {
    let mut graph = Graph::new();
    for (importer, target) in modules.imports() {
        let Some(depth) = importer.iter().zip(&target).position(|(one, other)| one != other) else { continue };
        let sibling = |path: &Segments| path[..=depth].join("::");
        let import = format!("{} imports {}", importer.join("::"), target.join("::"));
        graph.entry(sibling(&importer)).or_default().entry(sibling(&target)).or_insert(import);
    }
    let mut circles: Vec<_> = graph.keys().filter_map(|start| shortest_circle(&graph, start)).collect();
    let mut seen = BTreeSet::new();
    circles.retain(|imports| seen.insert(BTreeSet::from_iter(imports.clone())));
    circles.iter().map(|imports| imports.join(", and ")).collect()
}

/// Searches breadth first for a way from `start` back to itself.
fn shortest_circle<'a>(graph: &'a Graph, start: &str) -> Option<Vec<&'a str>> {
    let (mut frontier, mut visited) = (vec![(start, Vec::new())], BTreeSet::new());
    while !frontier.is_empty() {
        for (module, imports) in std::mem::take(&mut frontier) {
            for (next, import) in graph.get(module).into_iter().flatten() {
                let imports = [imports.clone(), vec![import.as_str()]].concat();
                if next == start {
                    return Some(imports);
                }
                if visited.insert(next) {
                    frontier.push((next, imports));
                }
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn circles_in(source: &str) -> anyhow::Result<Vec<String>> {
        let root = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&root, source).unwrap();
        Ok(find(&Crate::read(root.path())?))
    }

    #[test]
    fn a_circle_is_found_however_its_imports_are_written() {
        for back in [
            "use crate::a::A;",
            "use super::{a::{self}};",
            "use crate::A as Other;",
            "fn f(_: crate::A) {}",
            "fn f() { use crate::a::*; }",
            "record! { struct B { field: crate::a::A } }",
            "mod inner { use super::super::A; }",
        ] {
            let source = format!("pub use a::A; mod a {{ use crate::b::B; }} mod b {{ {back} }}");
            assert_eq!(circles_in(&source).unwrap().len(), 1, "{back}");
        }
        let three = "mod a { use crate::b; } mod b { use crate::c; } mod c { use crate::a; }";
        assert_eq!(circles_in(three).unwrap(), ["a imports b, and b imports c, and c imports a"]);
    }

    #[test]
    fn parents_tests_and_other_crates_make_no_circle() {
        for back in ["use crate::Root;", "use std::a::A;", "#[cfg(test)] mod tests { use crate::a::A; }"] {
            let source = format!("pub use a::A; struct Root; mod a {{ use crate::b::B; }} mod b {{ {back} }}");
            assert_eq!(circles_in(&source).unwrap(), [""; 0], "{back}");
        }
    }

    #[test]
    fn a_glob_that_could_hide_a_circle_is_refused() {
        assert!(format!("{:#}", circles_in("pub use a::*; mod a {}").unwrap_err()).contains("list the names"));
    }
}
