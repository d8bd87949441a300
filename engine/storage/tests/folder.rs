//! The log in a real folder.

use epiraft_storage::{Error, Folder, Options};
use protocol::{Ballot, FolderId, Term, Write};

#[test]
fn a_folder_has_one_user_at_a_time_and_keeps_its_log() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("made/on/demand");
    let options = Options { cluster: 1, name: "n1", segment_bytes: 256, folder: FolderId(1), salt: 1, cache_bytes: 0 };
    let open = || epiraft_storage::open(Folder::open(&path)?, &options);
    let mut log = open().unwrap().log;
    for term in 1..=20 {
        log.write(&[Write::Ballot(Ballot { term: Term(term), vote: None })]).unwrap();
    }
    assert!(matches!(open(), Err(Error::Locked)));
    drop(log);
    assert_eq!(open().unwrap().recovered.ballot.term, Term(20));
}
