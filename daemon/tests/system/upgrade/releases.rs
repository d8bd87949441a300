//! Earlier releases, each built from git history when a test first needs it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

#[derive(Clone, Copy)]
pub struct Release {
    commit: &'static str,
    pub name: &'static str,
    /// The highest feature level that it supports.
    pub level: u16,
}

/// The last release without feature levels.
pub const FIRST: Release = Release { commit: "f9421d03a15e3138d3f2b8e8fc9e8f28f03c1448", name: "0.1.0", level: 1 };
pub const PREVIOUS: Release = Release { commit: "9e91f2488c5c3aa266aec120d04b5cf9fcb6ed15", name: "0.5.0", level: 5 };

impl Release {
    pub fn binary(&self) -> PathBuf {
        // The releases share a target folder, so that their dependencies are built once.
        static BUILDING: Mutex<()> = Mutex::new(());
        let _turn = BUILDING.lock().expect("an earlier build has failed");
        let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
        let (folder, target) = (scratch.join(format!("release-{}", &self.commit[..7])), scratch.join("releases"));
        let binary = folder.join("epiraft");
        if !binary.exists() {
            self.build(&folder, &target);
            fs::rename(target.join("debug/epiraft"), &binary).unwrap();
        }
        binary
    }

    /// Without optimisation, since the build takes far longer than the tests.
    fn build(&self, folder: &Path, target: &Path) {
        let run = |command: &mut Command| {
            let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
            assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
        };
        let (source, archive) = (folder.join("source"), folder.join("source.tar"));
        fs::create_dir_all(&source).unwrap();
        let repository = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
        run(Command::new("git").args(["-C", repository, "archive", self.commit, "--output"]).arg(&archive));
        run(Command::new("tar").arg("--extract").arg("--file").arg(&archive).current_dir(&source));
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--locked", "--package", "epiraft", "--target-dir"]).arg(target);
        run(cargo.env("CARGO_PROFILE_DEV_OPT_LEVEL", "0").env("CARGO_INCREMENTAL", "0").current_dir(&source));
    }
}
