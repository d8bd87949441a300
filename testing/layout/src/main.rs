//! Checks that imports run one way, between the top-level folders and between the modules of each crate.
//!
//! Run it in the repository's root, with `cargo run --package epiraft-layout`. It is also one of the workspace's tests.

mod circles;
mod modules;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use toml::{Table, Value};

use crate::modules::Crate;

/// The top-level folders that hold crates. A crate may depend on its own folder and on those before it.
const LAYERS: [&str; 7] = ["engine", "net", "metrics", "actors", "api", "daemon", "testing"];

fn main() -> Result<()> {
    check(Path::new("."))
}

fn check(repository: &Path) -> Result<()> {
    let workspace = read_manifest(repository)?.remove("workspace").context("Cargo.toml has no [workspace]")?;
    let mut faults = Vec::new();
    for folder in crate_folders(repository, &workspace)? {
        let (name, path) = (folder.display(), repository.join(&folder));
        for dependency in dependency_folders(&read_manifest(&path)?, &workspace) {
            if layer(&dependency)? > layer(&folder)? {
                faults.push(format!("{name} depends on {}, which is in a later layer", dependency.display()));
            }
        }
        for root in ["src/lib.rs", "src/main.rs"].map(|root| path.join(root)).iter().filter(|root| root.is_file()) {
            match Crate::read(root) {
                Ok(modules) => {
                    let found = circles::find(&modules).into_iter();
                    faults.extend(found.map(|circle| format!("{name} has an import circle: {circle}")));
                }
                Err(error) => faults.push(format!("{name}: {error:#}")),
            }
        }
    }
    ensure!(faults.is_empty(), "imports do not run one way:\n{}", faults.join("\n"));
    Ok(())
}

fn read_manifest(folder: &Path) -> Result<Table> {
    let path = folder.join("Cargo.toml");
    Ok(std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?.parse()?)
}

/// The folders of the workspace's members, relative to the repository.
fn crate_folders(repository: &Path, workspace: &Value) -> Result<Vec<PathBuf>> {
    let members = workspace.get("members").and_then(Value::as_array).context("the workspace has no members")?;
    let mut folders = Vec::new();
    for member in members.iter().filter_map(Value::as_str) {
        match member.strip_suffix("/*") {
            None => folders.push(member.into()),
            Some(parent) => {
                for entry in repository.join(parent).read_dir()? {
                    folders.push(Path::new(parent).join(entry?.file_name()));
                }
            }
        }
    }
    Ok(folders)
}

/// The folders of the workspace's crates that a manifest depends on, in its source or in its tests.
fn dependency_folders(manifest: &Table, workspace: &Value) -> Vec<PathBuf> {
    let tables = ["dependencies", "dev-dependencies"].into_iter().filter_map(|key| manifest.get(key)?.as_table());
    let folder = |name| workspace.get("dependencies")?.get(name)?.get("path")?.as_str().map(PathBuf::from);
    tables.flat_map(Table::keys).filter_map(folder).collect()
}

fn layer(folder: &Path) -> Result<usize> {
    let position = LAYERS.iter().position(|layer| folder.starts_with(layer));
    position.with_context(|| format!("{} is in none of the folders {LAYERS:?}", folder.display()))
}

#[test]
fn imports_run_one_way() -> Result<()> {
    check(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."))
}
