//! etcd's alarms. An operator raises them by hand, and while one is active every member refuses the same commands.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AlarmKind {
    /// etcd's NOSPACE alarm. The store refuses puts and lease grants while it is active.
    NoSpace,
    /// etcd's CORRUPT alarm. The store refuses every client command that changes keys or leases while it is active.
    Corrupt,
}

impl AlarmKind {
    /// All kinds. The log and snapshots store a kind as its position in this array, so the order must not change.
    pub(crate) const ALL: [Self; 2] = [Self::NoSpace, Self::Corrupt];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alarm {
    /// The id of the member that the alarm names. It is only a label: every alarm applies to the whole cluster.
    pub member: u64,
    pub kind: AlarmKind,
}
