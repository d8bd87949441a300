//! The binary encoding of a command in the log.
//!
//! A command is a format byte, a kind byte, a byte of flags, and its [fields](crate::fields). The operations of a txn
//! are encoded like commands, without the format byte. An auth change uses the flags byte for the kind of change. The
//! principal comes last, unless it is anonymous.
//!
//! To extend the encoding, use a new kind or flag. An older member then fails to decode the new command, instead of
//! misreading it.

use std::time::Duration;

use bytes::Bytes;

use crate::fields::{Decoded, FORMAT, Input, MAX_LENGTH_BYTES, Output};
use crate::{
    Alarm, AlarmKind, AuthChange, Command, Compare, Delete, MAX_NESTING, Operation, Order, Principal, Put, Query,
    Relation, Secret, SortBy, Target, Tick, TokenKey, Txn, Undecodable,
};

/// The most unused capacity that the buffer of an encoded command may keep.
const SPARE_BYTES: usize = 64;

// The kind byte of a command or txn operation.
const PUT: u8 = 1;
const DELETE: u8 = 2;
const COMPACT: u8 = 3;
const SWEEP: u8 = 4;
const TXN: u8 = 5;
const RANGE: u8 = 6;
const FREE_REPLACED: u8 = 7;
const GRANT: u8 = 16;
const REVOKE: u8 = 17;
const RENEW: u8 = 18;
const TICK: u8 = 19;
const AUTH: u8 = 32;
const ALARM: u8 = 33;

// The tag that starts the principal.
const BY_MEMBER: u8 = 1;
const BY_TOKEN: u8 = 2;
const BY_CERTIFICATE: u8 = 3;

// The flags of a put. A delete has only `WANT_PREVIOUS`.
const WANT_PREVIOUS: u8 = 1;
const KEEP_VALUE: u8 = 2;
const KEEP_LEASE: u8 = 4;
const LEASED: u8 = 16;

// The flags of a range read inside a txn.
const KEYS_ONLY: u8 = 1;
const COUNT_ONLY: u8 = 2;
const AT_REVISION: u8 = 4;
const LIMITED: u8 = 8;

// An option is encoded as its position in one of these arrays, so their order must not change.
const SORTS: [SortBy; 5] = [SortBy::Key, SortBy::Version, SortBy::CreateRevision, SortBy::ModRevision, SortBy::Value];
const ORDERS: [Option<Order>; 3] = [None, Some(Order::Ascending), Some(Order::Descending)];
const RELATIONS: [Relation; 4] = [Relation::Equal, Relation::Greater, Relation::Less, Relation::NotEqual];

impl Command {
    /// Encodes the command with no principal.
    pub fn encode(&self) -> Bytes {
        self.encode_by(&Principal::Anonymous)
    }

    /// Encodes the command together with the principal on whose behalf it runs.
    pub fn encode_by(&self, principal: &Principal) -> Bytes {
        let mut output = Output(Vec::with_capacity(self.likely_bytes(principal)));
        output.byte(FORMAT);
        match self {
            Self::Put(put) => output.put(put),
            Self::Auth(change) => output.auth_change(change),
            Self::Delete(delete) => output.delete(delete),
            Self::Txn(txn) => output.txn(txn),
            Self::Compact(revision) => output.head(COMPACT, 0).numbers([*revision]),
            Self::Sweep => output.head(SWEEP, 0),
            Self::FreeReplaced { skipped } => output.head(FREE_REPLACED, 0).numbers([*skipped as i64]),
            Self::Grant { lease, seconds } => output.head(GRANT, 0).numbers([*lease, *seconds]),
            Self::Revoke(lease) => output.head(REVOKE, 0).numbers([*lease]),
            Self::Renew(leases) => output.head(RENEW, 0).length(leases.len()).numbers(leases.iter().copied()),
            Self::Alarm { alarm, is_raised } => output
                .head(ALARM, (*is_raised).into())
                .numbers([alarm.member as i64])
                .choice(&AlarmKind::ALL, alarm.kind),
            Self::Tick(tick) => output.head(TICK, 0).numbers([tick.follows as i64, tick.elapsed.as_micros() as i64]),
        };
        match principal {
            Principal::Anonymous => &mut output,
            Principal::Member => output.byte(BY_MEMBER),
            Principal::Token { user, stamp } => output.byte(BY_TOKEN).text(user).numbers([*stamp as i64]),
            Principal::Certificate(user) => output.byte(BY_CERTIFICATE).text(user),
        };
        // The log and the store keep this buffer for a long time, so copy it if much of its capacity is unused.
        let is_oversized = output.0.capacity() - output.0.len() > SPARE_BYTES;
        if is_oversized { Bytes::copy_from_slice(&output.0) } else { output.0.into() }
    }

    /// Estimates the encoded length. The estimate is an upper bound for a put, so that encoding a put takes a single
    /// allocation of about the right size.
    fn likely_bytes(&self, principal: &Principal) -> usize {
        let put = if let Self::Put(put) = self { put.key.len() + put.value.len() } else { 0 };
        let principal = 1 + principal.user().map_or(0, |user| MAX_LENGTH_BYTES + user.len() + 8);
        3 + 2 * MAX_LENGTH_BYTES + put + 8 + principal
    }

    /// Decodes a command and discards its principal. Keys and values are not copied: they share the memory of
    /// `encoded`.
    pub fn decode(encoded: &Bytes) -> Result<Self, Undecodable> {
        Self::decode_with_principal(encoded).map(|(command, _)| command)
    }

    pub fn decode_with_principal(encoded: &Bytes) -> Result<(Self, Principal), Undecodable> {
        let mut input = Input(encoded.clone());
        let format = input.byte()?;
        if format != FORMAT {
            return Err(Undecodable::Format(format));
        }
        let command = match (input.byte()?, input.byte()?) {
            (PUT, flags) => Self::Put(input.put(flags)?),
            (DELETE, flags @ (0 | WANT_PREVIOUS)) => Self::Delete(input.delete(flags)?),
            (TXN, 0) => Self::Txn(input.txn(MAX_NESTING)?),
            (COMPACT, 0) => Self::Compact(input.number()?),
            (SWEEP, 0) => Self::Sweep,
            (FREE_REPLACED, 0) => Self::FreeReplaced { skipped: input.number()? as u64 },
            (GRANT, 0) => Self::Grant { lease: input.number()?, seconds: input.number()? },
            (REVOKE, 0) => Self::Revoke(input.number()?),
            (RENEW, 0) => Self::Renew(input.list(Input::number)?),
            (TICK, 0) => Self::Tick(Tick {
                follows: input.number()? as u64,
                elapsed: Duration::from_micros(input.number()? as u64),
            }),
            (AUTH, kind) => Self::Auth(input.auth_change(kind)?),
            (ALARM, flags @ (0 | 1)) => Self::Alarm {
                alarm: Alarm { member: input.number()? as u64, kind: input.choice(&AlarmKind::ALL)? },
                is_raised: flags == 1,
            },
            (kind, flags) => return Err(Undecodable::Unknown { kind, flags }),
        };
        let principal = match input.byte().ok() {
            None => Principal::Anonymous,
            Some(BY_MEMBER) => Principal::Member,
            Some(BY_TOKEN) => Principal::Token { user: input.text()?, stamp: input.number()? as u64 },
            Some(BY_CERTIFICATE) => Principal::Certificate(input.text()?),
            Some(_) => return Err(Undecodable::Length),
        };
        if input.0.is_empty() { Ok((command, principal)) } else { Err(Undecodable::Length) }
    }

    /// Whether an encoded command is a compaction. It reads only the first two bytes.
    pub fn is_compaction(encoded: &[u8]) -> bool {
        encoded.starts_with(&[FORMAT, COMPACT])
    }

    /// Whether an encoded command is an auth change. It reads only the first two bytes.
    pub fn is_auth_change(encoded: &[u8]) -> bool {
        encoded.starts_with(&[FORMAT, AUTH])
    }

    /// Whether an encoded command can change which leases exist, how long they last, or who may change them. It reads
    /// only the first two bytes.
    pub fn concerns_leases(encoded: &[u8]) -> bool {
        matches!(encoded, [FORMAT, GRANT | REVOKE | RENEW | TICK | AUTH | ALARM, ..])
    }

    /// Whether an encoded command grants a lease. It reads only the first two bytes.
    pub fn is_grant(encoded: &[u8]) -> bool {
        encoded.starts_with(&[FORMAT, GRANT])
    }

    /// Whether an encoded command renews leases. It reads only the first two bytes.
    pub fn is_renewal(encoded: &[u8]) -> bool {
        encoded.starts_with(&[FORMAT, RENEW])
    }

    /// Whether an encoded command is sure to apply quickly, however large the store is. That holds for a put, grant,
    /// renewal, delete or txn of at most [`Self::BRIEF_BYTES`] that neither deletes nor compares a range of keys, and
    /// that reads no stored value.
    pub fn is_brief(encoded: &Bytes) -> bool {
        let is_wide =
            |operation: &Operation| matches!(operation, Operation::Delete(delete) if !delete.keys.end.is_empty());
        match encoded[..] {
            _ if encoded.len() > Self::BRIEF_BYTES => false,
            [FORMAT, PUT, flags, ..] => flags & KEEP_VALUE == 0,
            [FORMAT, GRANT | RENEW, ..] => true,
            [FORMAT, DELETE | TXN, ..] => match Self::decode(encoded) {
                Ok(Self::Delete(delete)) => delete.keys.end.is_empty(),
                Ok(Self::Txn(txn)) => !txn.compares_ranges() && !txn.reads_values() && !txn.any(&is_wide),
                _ => false,
            },
            _ => false,
        }
    }
}

fn flag(set: bool, bit: u8) -> u8 {
    if set { bit } else { 0 }
}

impl Output {
    fn head(&mut self, kind: u8, flags: u8) -> &mut Self {
        self.byte(kind).byte(flags)
    }

    fn put(&mut self, put: &Put) -> &mut Self {
        let keep = flag(put.keep_value, KEEP_VALUE) | flag(put.keep_lease, KEEP_LEASE);
        self.head(PUT, flag(put.want_previous, WANT_PREVIOUS) | keep | flag(put.lease != 0, LEASED));
        self.field(&put.key).field(&put.value).numbers((put.lease != 0).then_some(put.lease))
    }

    fn delete(&mut self, delete: &Delete) -> &mut Self {
        self.head(DELETE, flag(delete.want_previous, WANT_PREVIOUS)).keys(&delete.keys)
    }

    fn range(&mut self, query: &Query) -> &mut Self {
        let only = flag(query.keys_only, KEYS_ONLY) | flag(query.count_only, COUNT_ONLY);
        self.head(RANGE, only | flag(query.revision.is_some(), AT_REVISION) | flag(query.limit.is_some(), LIMITED));
        self.keys(&query.keys).numbers(query.revision).numbers(query.limit.map(|limit| limit as i64));
        self.choice(&SORTS, query.sort_by).choice(&ORDERS, query.order);
        let filters = [&query.mod_revisions, &query.create_revisions];
        self.numbers(filters.into_iter().flat_map(|filter| [*filter.start(), *filter.end()]))
    }

    fn auth_change(&mut self, change: &AuthChange) -> &mut Self {
        match change {
            AuthChange::Enable(key) => self.head(AUTH, 0).field(&key.0),
            AuthChange::Disable => self.head(AUTH, 1),
            AuthChange::ReplaceKey(key) => self.head(AUTH, 2).field(&key.0),
            AuthChange::AddUser { user, hash } => self.head(AUTH, 3).text(user).hash(hash.as_ref()),
            AuthChange::DeleteUser(user) => self.head(AUTH, 4).text(user),
            AuthChange::SetPassword { user, hash } => self.head(AUTH, 5).text(user).text(&hash.0),
            AuthChange::GrantRole { user, role } => self.head(AUTH, 6).text(user).text(role),
            AuthChange::RevokeRole { user, role } => self.head(AUTH, 7).text(user).text(role),
            AuthChange::AddRole(role) => self.head(AUTH, 8).text(role),
            AuthChange::DeleteRole(role) => self.head(AUTH, 9).text(role),
            AuthChange::GrantPermission { role, grant } => self.head(AUTH, 10).text(role).grant(grant),
            AuthChange::RevokePermission { role, keys } => self.head(AUTH, 11).text(role).keys(keys),
        }
    }

    fn txn(&mut self, txn: &Txn) -> &mut Self {
        self.head(TXN, 0).length(txn.compares.len());
        for compare in &txn.compares {
            self.keys(&compare.keys).choice(&RELATIONS, compare.relation);
            match &compare.target {
                Target::Version(version) => self.byte(0).numbers([*version]),
                Target::CreateRevision(revision) => self.byte(1).numbers([*revision]),
                Target::ModRevision(revision) => self.byte(2).numbers([*revision]),
                Target::Value(value) => self.byte(3).field(value),
                Target::Lease(lease) => self.byte(4).numbers([*lease]),
            };
        }
        for branch in [&txn.success, &txn.failure] {
            self.length(branch.len());
            for operation in branch {
                match operation {
                    Operation::Range(query) => self.range(query),
                    Operation::Put(put) => self.put(put),
                    Operation::Delete(delete) => self.delete(delete),
                    Operation::Txn(txn) => self.txn(txn),
                };
            }
        }
        self
    }
}

impl Input {
    fn put(&mut self, flags: u8) -> Decoded<Put> {
        if flags & !(WANT_PREVIOUS | KEEP_VALUE | KEEP_LEASE | LEASED) != 0 {
            return Err(Undecodable::Unknown { kind: PUT, flags });
        }
        Ok(Put {
            key: self.field()?,
            value: self.field()?,
            lease: self.number_if(flags & LEASED)?.unwrap_or(0),
            want_previous: flags & WANT_PREVIOUS != 0,
            keep_value: flags & KEEP_VALUE != 0,
            keep_lease: flags & KEEP_LEASE != 0,
        })
    }

    fn delete(&mut self, flags: u8) -> Decoded<Delete> {
        Ok(Delete { keys: self.keys()?, want_previous: flags == WANT_PREVIOUS })
    }

    fn range(&mut self, flags: u8) -> Decoded<Query> {
        Ok(Query {
            keys: self.keys()?,
            revision: self.number_if(flags & AT_REVISION)?,
            limit: self.number_if(flags & LIMITED)?.map(|limit| limit as usize),
            sort_by: self.choice(&SORTS)?,
            order: self.choice(&ORDERS)?,
            mod_revisions: self.number()?..=self.number()?,
            create_revisions: self.number()?..=self.number()?,
            keys_only: flags & KEYS_ONLY != 0,
            count_only: flags & COUNT_ONLY != 0,
        })
    }

    fn compare(&mut self) -> Decoded<Compare> {
        let (keys, relation) = (self.keys()?, self.choice(&RELATIONS)?);
        let target = match self.byte()? {
            0 => Target::Version(self.number()?),
            1 => Target::CreateRevision(self.number()?),
            2 => Target::ModRevision(self.number()?),
            3 => Target::Value(self.field()?),
            4 => Target::Lease(self.number()?),
            _ => return Err(Undecodable::Txn),
        };
        Ok(Compare { keys, relation, target })
    }

    fn token_key(&mut self) -> Decoded<TokenKey> {
        self.field()?[..].try_into().map(Secret).map_err(|_| Undecodable::Length)
    }

    fn auth_change(&mut self, kind: u8) -> Decoded<AuthChange> {
        Ok(match kind {
            0 => AuthChange::Enable(self.token_key()?),
            1 => AuthChange::Disable,
            2 => AuthChange::ReplaceKey(self.token_key()?),
            3 => AuthChange::AddUser { user: self.text()?, hash: self.hash()? },
            4 => AuthChange::DeleteUser(self.text()?),
            5 => AuthChange::SetPassword { user: self.text()?, hash: self.hash()?.ok_or(Undecodable::Length)? },
            6 => AuthChange::GrantRole { user: self.text()?, role: self.text()? },
            7 => AuthChange::RevokeRole { user: self.text()?, role: self.text()? },
            8 => AuthChange::AddRole(self.text()?),
            9 => AuthChange::DeleteRole(self.text()?),
            10 => AuthChange::GrantPermission { role: self.text()?, grant: self.grant()? },
            11 => AuthChange::RevokePermission { role: self.text()?, keys: self.keys()? },
            flags => return Err(Undecodable::Unknown { kind: AUTH, flags }),
        })
    }

    fn txn(&mut self, levels: usize) -> Decoded<Txn> {
        let levels = levels.checked_sub(1).ok_or(Undecodable::Txn)?;
        let operation = |input: &mut Self| match (input.byte()?, input.byte()?) {
            (PUT, flags) => input.put(flags).map(Operation::Put),
            (DELETE, flags @ (0 | WANT_PREVIOUS)) => input.delete(flags).map(Operation::Delete),
            (RANGE, flags) if flags < 2 * LIMITED => input.range(flags).map(Operation::Range),
            (TXN, 0) => input.txn(levels).map(Operation::Txn),
            (kind, flags) => Err(Undecodable::Unknown { kind, flags }),
        };
        Ok(Txn { compares: self.list(Self::compare)?, success: self.list(operation)?, failure: self.list(operation)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeyRange;

    #[test]
    fn the_encoding_is_stable() {
        assert_eq!(Command::put("k".into(), "vv".into()).encode(), &b"\x01\x01\x00\x01k\x02vv"[..]);
        let delete = Delete { keys: KeyRange::prefix("a".into()), want_previous: true };
        assert_eq!(Command::Delete(delete).encode(), &b"\x01\x02\x01\x01a\x01b"[..]);
    }

    #[test]
    fn fields_of_every_length_class_come_back() {
        for length in [0, 127, 128, 16_383, 16_384, 1 << 21] {
            let command = Command::put("k".into(), vec![7; length].into());
            assert_eq!(Command::decode(&command.encode()), Ok(command));
        }
    }

    #[test]
    fn what_a_later_version_might_write_is_not_misread() {
        let decode = |bytes| Command::decode(&Bytes::from_static(bytes));
        assert_eq!(decode(b"\x02\x01\x00\x01k\x00"), Err(Undecodable::Format(2)));
        assert_eq!(decode(b"\x01\x09\x00\x01k\x00"), Err(Undecodable::Unknown { kind: 9, flags: 0 }));
        assert_eq!(decode(b"\x01\x01\x08\x01k\x00"), Err(Undecodable::Unknown { kind: 1, flags: 8 }));
        assert_eq!(decode(b"\x01\x01\x00\x01k\x00\x00"), Err(Undecodable::Length));
        assert_eq!(decode(b"\x01\x01\x00\xff\xff\xff\xff\x7f"), Err(Undecodable::Length));
    }
}
