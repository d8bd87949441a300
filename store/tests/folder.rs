//! The log in a real folder.

use epiraft_store::{Error, Folder, Identity, Log};
use protocol::{Ballot, Term, Write};

#[test]
fn a_folder_has_one_user_at_a_time_and_keeps_its_log() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("made/on/demand");
    let open = || Log::open(Folder::open(&path)?, &Identity { cluster: 1, name: "n1".into() }, 256, 1);
    let (mut log, _) = open().unwrap();
    for term in 1..=20 {
        log.write(&[Write::Ballot(Ballot { term: Term(term), vote: None })]).unwrap();
    }
    assert!(matches!(open(), Err(Error::Locked)));
    drop(log);
    assert_eq!(open().unwrap().1.ballot.term, Term(20));
}
