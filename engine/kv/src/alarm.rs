//! Alarms that an operator has raised. While one stands, every member refuses the same commands.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AlarmKind {
    /// Nothing may be added.
    NoSpace,
    /// No client may change keys or leases.
    Corrupt,
}

impl AlarmKind {
    /// A kind is stored as its place here.
    pub(crate) const ALL: [Self; 2] = [Self::NoSpace, Self::Corrupt];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alarm {
    /// It is only a label: the alarm binds the whole cluster.
    pub member: u64,
    pub kind: AlarmKind,
}
