//! The earlier releases that the upgrade tests start from.

use std::path::PathBuf;
use std::process::Command;

#[derive(Clone, Copy)]
pub struct Release {
    pub name: &'static str,
    /// The highest feature level that it supports.
    pub level: u16,
}

/// The last release without feature levels.
pub const FIRST: Release = Release { name: "0.1.0", level: 1 };
pub const PREVIOUS: Release = Release { name: "0.5.0", level: 5 };

impl Release {
    /// Returns the path of the release's binary. The script `build-release` builds it first if necessary.
    pub fn binary(&self) -> PathBuf {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/upgrade/build-release"));
        let output = script.arg(self.name).env("CARGO", env!("CARGO")).output().expect("cannot run build-release");
        assert!(output.status.success(), "cannot build {}: {}", self.name, String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim_end().into()
    }
}
