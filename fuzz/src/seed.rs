//! Writes valid inputs into the corpus of each target.

use std::path::Path;
use std::{fs, io};

use epiraft_fuzz::{frames, segment, snapshot};

fn main() -> io::Result<()> {
    for (target, seeds) in [("frames", frames::seeds()), ("segment", segment::seeds()), ("snapshot", snapshot::seeds())]
    {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
        fs::create_dir_all(&folder)?;
        for (number, seed) in seeds.iter().enumerate() {
            fs::write(folder.join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}
