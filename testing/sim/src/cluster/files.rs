//! What scenarios can see of a member's files, and the faults that they aim at one value or at the checkpoints alone.

use bytes::Bytes;
use kv::Wait;
use protocol::{FolderId, MemberId};
use storage::{Checkpoints, Snapshots};

use crate::{Cluster, MemoryDisk};

impl Cluster {
    /// The id of the data folder with which the member last started.
    pub fn folder(&self, member: MemberId) -> Option<FolderId> {
        self.host_ref(member).folder
    }

    /// The names of the member's files that end in `ending`.
    pub fn file_names(&self, member: MemberId, ending: &str) -> Vec<String> {
        self.host_ref(member).disk.names().into_iter().filter(|name| name.ends_with(ending)).collect()
    }

    /// The current value of a key at a running member, if the key exists and its value can be read.
    pub fn value(&self, member: MemberId, key: &str) -> Option<Bytes> {
        self.process(member)?.store.get(key.as_bytes())?.value_once(Wait::ForDisk).ok()
    }

    /// The revision of the newest committed state.
    pub fn revision(&self) -> kv::Revision {
        self.workload.reference.revision()
    }

    /// Flips a bit of a key's current value in its value file. The value must be on disk only.
    pub fn damage_value(&mut self, member: MemberId, key: &str) {
        let record = self.running(member).store.get(key.as_bytes()).expect("the key exists");
        let address = record.address().filter(|_| record.value_in_memory().is_none()).expect("a value on disk only");
        let name = format!("{:016x}.values", address.file.id);
        self.tamper(member, &name, |file| file[address.offset as usize] ^= 1);
    }

    /// Makes every checkpoint of a running member fail until it restarts, while its log can still be written.
    pub fn fail_checkpoints(&mut self, member: MemberId) {
        let full = MemoryDisk::default();
        full.set_full(true);
        let checkpoints = Checkpoints::new(Snapshots::new(full, 0), self.setup.layout, self.setup.scrub_interval);
        self.running(member).checkpoints = checkpoints;
    }
}
