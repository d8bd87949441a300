//! Inspects members' folders, and copies or damages their files as an operator or an accident would.

use std::collections::BTreeMap;

use super::*;

pub fn files(folder: &Path, named: impl Fn(&str) -> bool) -> Vec<PathBuf> {
    let all = folder.read_dir().unwrap().map(Result::unwrap);
    all.filter(|file| named(&file.file_name().to_string_lossy())).map(|file| file.path()).collect()
}

/// Lists the `served-*` marker files, which record that a member has served.
pub fn served_markers(folder: &Path) -> Vec<PathBuf> {
    files(folder, |name| name.starts_with("served-"))
}

/// Lists the files that a member has found damaged and has renamed to `damaged-*`.
pub fn set_aside(data: &Path) -> Vec<PathBuf> {
    files(data, |name| name.starts_with("damaged-"))
}

/// A checksum of each file, to tell whether a folder has changed.
pub fn checksums(folder: &Path) -> BTreeMap<PathBuf, u32> {
    files(folder, |_| true).into_iter().map(|file| (file.clone(), crc32fast::hash(&fs::read(file).unwrap()))).collect()
}

/// Makes `to` a copy of `from`, whatever it held before.
pub fn copy(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    fs::create_dir(to).unwrap();
    for file in files(from, |_| true) {
        let target = to.join(file.file_name().unwrap());
        if file.is_dir() { copy(&file, &target) } else { _ = fs::copy(&file, target).unwrap() }
    }
}

/// Returns the log segment that contains `text`, and the offset just after the text. Searching by content keeps the
/// tests independent of the file format.
pub fn find_in_log(data: &Path, text: &str) -> (PathBuf, usize) {
    let search = |segment: PathBuf| {
        let start = fs::read(&segment).unwrap().windows(text.len()).position(|window| window == text.as_bytes())?;
        Some((segment, start + text.len()))
    };
    files(data, |name| name.ends_with(".log")).into_iter().find_map(search).expect("the text is in the log")
}

pub fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}
