//! The requests of simulated clients, and the checks that their answers are true.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use protocol::requests::{self, RequestError};
use protocol::{Body, Change, ChangeError, Effect, Entry, Index, Member, MemberId, Membership, RequestId, Role, Time};

use crate::Cluster;
use crate::checker::{Checked, client_request, require};
use crate::host::ConfigFile;

const KEYS: u64 = 8;
/// The random clients use the lease ids from 1 up to this one.
pub(crate) const LEASES: kv::LeaseId = 3;
pub(crate) const LEASE_SECONDS: i64 = 1;

/// A handle on a request that a client has made. Its request id is unique in the whole cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request(RequestId);

impl Request {
    pub(crate) fn request_id(self) -> RequestId {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The request succeeded, with this latency.
    Done(Duration),
    Failed(RequestError),
    Refused(ChangeError),
}

/// What is known about one request.
struct RequestRecord {
    made: Time,
    /// The run number of the process that received the request.
    run: u32,
    /// The highest index that any member had applied when the request was made. A linearizable answer must reflect at
    /// least this entry.
    min_index: Index,
    applied: bool,
    answer: Option<Answer>,
}

/// Every request of the run, indexed by request id.
#[derive(Default)]
pub struct Clients(Vec<RequestRecord>);

impl Clients {
    fn record(&mut self, request_id: RequestId) -> &mut RequestRecord {
        &mut self.0[request_id.0 as usize]
    }

    /// Checks that a request was not both applied and failed with an error that promises that it had no effect.
    fn check_refusal(&mut self, request_id: RequestId) -> Checked {
        let record = self.record(request_id);
        let refused =
            matches!(record.answer, Some(Answer::Failed(RequestError::NoLeader | RequestError::TooManyRequests)));
        require!(!(refused && record.applied), "request {} was refused, but was also applied", request_id.0);
        Ok(())
    }

    pub fn on_applied(&mut self, entry: &Entry) -> Checked {
        // A renewal that one leader refuses may have been committed by the previous leader. That is harmless, so
        // renewals are not checked.
        let is_renewal = matches!(&entry.body, Body::Command(_, _, command) if kv::Command::is_renewal(command));
        let Some((_, request_id)) = client_request(entry).filter(|_| !is_renewal) else { return Ok(()) };
        self.record(request_id).applied = true;
        self.check_refusal(request_id)
    }

    pub fn made(&mut self, request_id: RequestId) -> Time {
        self.record(request_id).made
    }
}

impl Cluster {
    /// Records that a request has succeeded, and checks that the answer was not stale. `applied` is the last entry that
    /// the member had applied when it answered.
    pub(crate) fn on_done(&mut self, request_id: RequestId, applied: Index) -> Checked {
        let RequestRecord { made, min_index, .. } = *self.clients.record(request_id);
        let fresh = applied >= min_index || self.checker.are_raft_checks_off();
        require!(
            fresh,
            "request {} is stale: it saw entry {applied}, but {min_index} was applied before it",
            request_id.0
        );
        self.on_answer(request_id, Answer::Done(self.now() - made))
    }

    /// Checks that the TTLs which the leader has reported for a renewal match the outcome of a committed entry of that
    /// request.
    pub(crate) fn on_renewed(&mut self, request_id: RequestId, seconds: &[Option<i64>]) -> Checked {
        let told = kv::Prediction::Renewed(seconds.to_vec());
        let is_true =
            self.workload.renewals.get(&request_id).is_some_and(|all| all.iter().any(|done| told.agrees_with(done)));
        require!(
            is_true || self.checker.are_raft_checks_off(),
            "renewal {} got the TTLs {seconds:?}, which no committed entry gave",
            request_id.0
        );
        if seconds.iter().all(Option::is_some) {
            let made = self.clients.made(request_id);
            self.on_answer(request_id, Answer::Done(self.now() - made))?;
        }
        Ok(())
    }

    pub(crate) fn on_answer(&mut self, request_id: RequestId, answer: Answer) -> Checked {
        let earlier = self.clients.record(request_id).answer.replace(answer);
        require!(earlier.is_none(), "request {} was answered twice", request_id.0);
        self.clients.check_refusal(request_id)
    }

    pub fn command(&mut self, member: MemberId, command: &kv::Command) -> Request {
        self.command_by(member, command, &kv::Principal::Anonymous)
    }

    pub(crate) fn command_by(&mut self, member: MemberId, command: &kv::Command, principal: &kv::Principal) -> Request {
        self.request(member, |request_id| requests::Input::Write(request_id, command.encode_by(principal)))
    }

    pub fn write(&mut self, member: MemberId) -> Request {
        self.write_bytes(member, 8)
    }

    pub fn write_bytes(&mut self, member: MemberId, size: usize) -> Request {
        self.request(member, |request_id| {
            let value = Bytes::from(request_id.0.to_le_bytes().repeat(size.div_ceil(8))).slice(..size);
            requests::Input::Write(
                request_id,
                kv::Command::put(format!("key{}", request_id.0 % KEYS).into(), value).encode(),
            )
        })
    }

    pub fn read(&mut self, member: MemberId) -> Request {
        self.request(member, requests::Input::Read)
    }

    pub fn change(&mut self, member: MemberId, change: Change) -> Request {
        self.request(member, |request_id| requests::Input::Change(request_id, change))
    }

    /// Starts the spare machine, and asks `member` to add it to the cluster.
    pub fn add(&mut self, member: MemberId, spare: MemberId, role: Role) -> Checked<Request> {
        self.add_named(member, spare, role, spare)
    }

    /// Like [`Self::add`], but the spare takes the original name of the machine `namesake`. A spare that already has a
    /// config file keeps the name in that file.
    pub fn add_named(&mut self, member: MemberId, spare: MemberId, role: Role, namesake: MemberId) -> Checked<Request> {
        let name =
            self.host_ref(spare).file.as_ref().map_or(self.setup.member(namesake).name, |file| file.name.clone());
        let row = Member { name: name.clone(), role, ..self.setup.member(spare) };
        if self.host_ref(spare).file.is_none() {
            let others = self.membership().members().iter().map(|other| Member::new(&other.name, &other.address));
            let listed = others.chain([Member::new(&name, &row.address)]).collect();
            let seed = Arc::new(Membership::founding(listed).expect("the member list is valid"));
            self.host(spare).file = Some(ConfigFile { name, seed, joining: true, written_for: spare });
        }
        self.start(spare)?;
        Ok(self.change(member, Change::Add(Box::new(row))))
    }

    /// Runs until the data folder of every voter is registered.
    pub fn await_registration(&mut self) -> Checked {
        let recorded = |cluster: &Self| cluster.membership().voters().all(|id| cluster.has_vote(id));
        self.run_until("the data folder of every voter is registered", Duration::from_secs(10), recorded)
    }

    /// Runs until the request has its answer.
    pub fn wait_for(&mut self, request: Request) -> Checked<Answer> {
        self.run_until("the request is answered", self.setup.settings.request_timeout * 2, |cluster| {
            cluster.answer(request).is_some()
        })?;
        Ok(self.answer(request).expect("the request was just answered"))
    }

    /// The answer to a request, if it has come. A request is never answered if its member is down or goes down.
    pub fn answer(&self, request: Request) -> Option<Answer> {
        self.clients.0[request.0.0 as usize].answer
    }

    pub fn is_done(&self, request: Request) -> bool {
        matches!(self.answer(request), Some(Answer::Done(_)))
    }

    /// Runs until each of these members has served a new write and a new read, asking again when one fails.
    pub fn expect_service(&mut self, members: &[MemberId], within: Duration) -> Checked {
        type Ask = fn(&mut Cluster, MemberId) -> Request;
        let deadline = self.now() + within;
        let mut open: Vec<(MemberId, Ask, Request)> = Vec::new();
        for &member in members {
            open.extend([Self::write as Ask, Self::read].map(|ask| (member, ask, ask(self, member))));
        }
        while let Some(&(member, ..)) = open.first() {
            require!(self.now() < deadline, "member {member} did not serve within {within:?}:\n{}", self.describe());
            self.run_for(Duration::from_millis(20))?;
            open.retain(|&(member, _, request)| !self.is_done(request) && self.membership().member(member).is_some());
            for (member, ask, request) in &mut open {
                // A member that has restarted has forgotten its open requests, so the client asks again.
                if self.answer(*request).is_some()
                    || self.clients.0[request.0.0 as usize].run != self.host_ref(*member).run
                {
                    *request = ask(self, *member);
                }
            }
        }
        Ok(())
    }

    fn request(&mut self, member: MemberId, input: impl FnOnce(RequestId) -> requests::Input) -> Request {
        let request_id = RequestId(self.clients.0.len() as u64);
        self.clients.0.push(RequestRecord {
            made: self.now(),
            run: self.host_ref(member).run,
            min_index: self.checker.committed(),
            applied: false,
            answer: None,
        });
        self.charge_cpu(member, |costs| costs.request);
        self.post(member, Effect::Requests(input(request_id)));
        Request(request_id)
    }
}
