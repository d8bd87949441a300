//! The KV.Txn call: its checks, and its translation to and from the store's types.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use kv::{Answer, Command, Detail, Operation, Relation, Revision, Rights, Store, Target, Txn, TxnOutcome};
use tonic::Status;

use super::scans::ScanLength;
use super::service::Service;
use super::translate::{self, require};
use super::{duplicate_keys, lazy_responses};
use crate::access::credential::Credential;
use crate::encoding::{Field, LazyResponse};
use crate::errors::Error;
use crate::limits;
use crate::proto::compare::{CompareResult, CompareTarget, TargetUnion};
use crate::proto::request_op::Request;
use crate::proto::{Compare, RequestOp, ResponseHeader, ResponseOp, TxnRequest, TxnResponse};

impl Service {
    pub async fn txn(&self, credential: &Credential, request: TxnRequest) -> Result<LazyResponse, Status> {
        self.timed("Txn", async {
            let (size, serializable) = (self.check_size(&request), is_serializable(&request));
            let txn = translate(request, self.limits.txn_operations, self.limits.txn_nesting)?;
            require(item_count(&txn) <= self.limits.txn_operations * limits::LISTS_PER_TXN, Error::TooManyOperations)?;
            // The user's rights are checked first, because the checks in `check_txn` are costly and their errors reveal
            // how many keys a range has.
            self.principal_of(credential, |rights: Rights<'_>, store: &Store| rights.txn(store, &txn)).await?;
            let txn = self.check_txn(txn, size).await?;
            let (revision, done) = match txn.is_read_only() {
                true => self.run_read_only(credential, txn, serializable).await?,
                false => self.transact(credential, txn).await?,
            };
            let (header, reads, keys) = (self.header(revision), done.has_deferred(), keys_in_results(&done));
            let mut allowance =
                ReadAllowance { bytes: limits::TXN_READ_BYTES, deadline: Instant::now() + limits::REQUEST_DEADLINE };
            let build = move || build_response(header, done, &mut allowance);
            if reads {
                self.scan_for_response(ScanLength::Long, |_| build()).await
            } else {
                self.build_write_response(keys, build).await
            }
        })
        .await
    }

    /// Runs a txn through the log, and returns its revision and results.
    pub async fn transact(&self, credential: &Credential, txn: Txn) -> Result<(Revision, TxnOutcome), Error> {
        let (revision, applied) = self.write(credential, Ok(Command::Txn(txn))).await?;
        let Detail::Txn(done) = applied.detail else { unreachable!("applying a txn gives a txn result") };
        Ok((revision, done))
    }

    /// Refuses a txn that writes a key twice, or that can write and compares too many keys. `size` is the result of the
    /// size check on the request, and its error is returned after any error for a duplicate key.
    ///
    /// Every member evaluates the compares of a writing txn while later writes wait, so the cost of the compares must
    /// be bounded. The limit is enforced before the txn is proposed, because a check during apply would have to give
    /// the same result on all members.
    async fn check_txn(&self, txn: Txn, size: Result<(), Error>) -> Result<Txn, Error> {
        let check_keys = move |txn: &Txn| duplicate_keys::check(txn).and(size);
        let is_bounded = txn.is_read_only() || !txn.compares_ranges();
        if is_bounded && item_count(&txn) <= kv::INLINE_SCAN_KEYS {
            return check_keys(&txn).map(|()| txn);
        }
        let check = move |store: &Store| {
            check_keys(&txn)?;
            require(is_bounded || !store.compares_more_than(&txn, limits::COMPARED_KEYS), Error::TooManyComparedKeys)
                .map(|()| txn)
        };
        self.scans.run(ScanLength::Short, None, check).await
    }

    /// Runs a txn that cannot write, on this member's store and without the log. The user's rights are checked again
    /// afterwards, because the txn may have read data that was written after those rights were revoked.
    async fn run_read_only(
        &self,
        credential: &Credential,
        txn: Txn,
        serializable: bool,
    ) -> Result<(Revision, TxnOutcome), Error> {
        if !serializable {
            self.node.read_barrier().await?;
        }
        let may_be_long = txn.compares_ranges() || txn.reads_values() || item_count(&txn) > kv::INLINE_SCAN_KEYS;
        let txn = Arc::new(txn);
        let checked = txn.clone();
        let work = move |store: &Store| {
            require(!store.compares_more_than(&txn, limits::READ_ONLY_COMPARED_KEYS), Error::TooManyComparedKeys)?;
            Ok((store.revision(), store.read_only_txn(&txn)?))
        };
        let found =
            if may_be_long { self.scans.run(ScanLength::Long, None, work).await } else { work(&self.node.store()) };
        self.authorize(credential, |rights: Rights<'_>, store: &Store| rights.txn(store, &checked)).await.and(found)
    }
}

/// Counts the keys in a txn's results, as an estimate of the work to build its response.
fn keys_in_results(done: &TxnOutcome) -> usize {
    let keys = done.answers.iter().map(|answer| match answer {
        Answer::Txn(nested) => keys_in_results(nested),
        Answer::Delete(_, applied) => applied.previous.len(),
        Answer::Range(_, found) => found.records.len(),
        Answer::Put(..) | Answer::Deferred(_) => 1,
    });
    keys.sum()
}

/// Counts the compares and operations at every depth. This total has its own limit, because etcd's limit on each list
/// lets the total multiply with each level of nesting.
fn item_count(txn: &Txn) -> usize {
    let mut count = 0;
    txn.each(&mut |txn| count += txn.compares.len() + txn.success.len() + txn.failure.len());
    count
}

/// Whether the txn has operations, and all of them are serializable reads.
fn is_serializable(request: &TxnRequest) -> bool {
    let mut operations = request.success.iter().chain(&request.failure).map(|operation| &operation.request).peekable();
    operations.peek().is_some()
        && operations.all(|request| matches!(request, Some(Request::RequestRange(range)) if range.serializable))
}

/// Translates a txn that may have up to `operations` operations and `levels` levels of nesting. As in etcd, only the
/// longest of a txn's three lists (compares, success and failure) counts against `operations`, and each nested txn may
/// use the remainder.
fn translate(request: TxnRequest, operations: usize, levels: usize) -> Result<Txn, Error> {
    let TxnRequest { compare, success, failure } = request;
    let longest = compare.len().max(success.len()).max(failure.len());
    let operations = operations.checked_sub(longest).ok_or(Error::TooManyOperations)?;
    let levels = levels.checked_sub(1).ok_or(Error::NestedTooDeeply)?;
    let operation = |operation: RequestOp| match operation.request.ok_or(Error::KeyNotFound)? {
        Request::RequestRange(range) => translate::query(range).map(Operation::Range),
        Request::RequestPut(put) => translate::put(put).map(Operation::Put),
        Request::RequestDeleteRange(delete) => translate::delete(delete).map(Operation::Delete),
        Request::RequestTxn(nested) => translate(nested, operations, levels).map(Operation::Txn),
    };
    Ok(Txn {
        compares: compare.into_iter().map(comparison).collect::<Result<_, _>>()?,
        success: success.into_iter().map(operation).collect::<Result<_, _>>()?,
        failure: failure.into_iter().map(operation).collect::<Result<_, _>>()?,
    })
}

fn comparison(Compare { result, target, key, range_end, target_union }: Compare) -> Result<kv::Compare, Error> {
    let keys = translate::key_range(key, range_end)?;
    let relation = match CompareResult::try_from(result).map_err(|_| Error::InvalidCompare)? {
        CompareResult::Equal => Relation::Equal,
        CompareResult::Greater => Relation::Greater,
        CompareResult::Less => Relation::Less,
        CompareResult::NotEqual => Relation::NotEqual,
    };
    // An operand that is missing, or whose type does not match the target, counts as zero or as an empty value.
    let target = match (CompareTarget::try_from(target).map_err(|_| Error::InvalidCompare)?, target_union) {
        (CompareTarget::Version, Some(TargetUnion::Version(version))) => Target::Version(version),
        (CompareTarget::Version, _) => Target::Version(0),
        (CompareTarget::Create, Some(TargetUnion::CreateRevision(revision))) => Target::CreateRevision(revision),
        (CompareTarget::Create, _) => Target::CreateRevision(0),
        (CompareTarget::Mod, Some(TargetUnion::ModRevision(revision))) => Target::ModRevision(revision),
        (CompareTarget::Mod, _) => Target::ModRevision(0),
        (CompareTarget::Value, Some(TargetUnion::Value(value))) => Target::Value(value),
        (CompareTarget::Value, _) => Target::Value(Bytes::new()),
        (CompareTarget::Lease, Some(TargetUnion::Lease(lease))) => Target::Lease(lease),
        (CompareTarget::Lease, _) => Target::Lease(0),
    };
    Ok(kv::Compare { keys, relation, target })
}

/// The bytes and the time that remain for the reads of one txn. They need a limit, because a txn can read the same
/// large range many times.
struct ReadAllowance {
    bytes: usize,
    deadline: Instant,
}

/// Builds a txn's response, and runs the long reads that the store postponed so as not to delay later log entries. The
/// header of an operation's response holds only a revision, and the header of a nested txn is empty.
fn build_response(
    outer: Option<ResponseHeader>,
    done: TxnOutcome,
    allowance: &mut ReadAllowance,
) -> Result<LazyResponse, Error> {
    let header = |revision| Some(ResponseHeader { revision, ..ResponseHeader::default() });
    let responses = done.answers.into_iter().map(|answer| {
        let mut read = |response: LazyResponse| {
            allowance.bytes =
                allowance.bytes.checked_sub(response.length + response.held).ok_or(Error::ResponseTooLarge)?;
            require(Instant::now() < allowance.deadline, Error::TimedOut)?;
            Ok::<_, Error>((Field(1, "response_range"), response))
        };
        let (field, response) = match answer {
            Answer::Range(revision, found) => read(lazy_responses::selection(header(revision), found, revision))?,
            Answer::Deferred(deferred) => {
                let (store, query) = *deferred;
                let revision = store.revision();
                read(lazy_responses::selection(
                    header(revision),
                    store.select(&query)?,
                    query.revision.unwrap_or(revision),
                ))?
            }
            Answer::Put(revision, applied) => {
                (Field(2, "response_put"), lazy_responses::put(header(revision), applied, revision))
            }
            Answer::Delete(revision, applied) => {
                (Field(3, "response_delete_range"), lazy_responses::delete(header(revision), applied, revision))
            }
            Answer::Txn(nested) => (Field(4, "response_txn"), build_response(header(0), nested, allowance)?),
        };
        Ok(LazyResponse::from(ResponseOp::default()).with_message(field, response))
    });
    let head = LazyResponse::from(TxnResponse { header: outer, succeeded: done.succeeded, responses: Vec::new() });
    Ok(head.with_messages(Field(3, "responses"), responses.collect::<Result<_, Error>>()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reads_of_a_txn_stop_at_its_deadline() {
        let done = TxnOutcome { succeeded: true, answers: vec![Answer::Range(1, kv::Selection::default()); 2] };
        let within = |span| {
            build_response(None, done.clone(), &mut ReadAllowance { bytes: 100, deadline: Instant::now() + span })
        };
        assert_eq!(within(limits::REQUEST_DEADLINE).err(), None);
        assert_eq!(within(Default::default()).err(), Some(Error::TimedOut));
    }
}
