//! Random users make random calls under random grants, at a member and at etcd, and the answers must be equal. The
//! requests avoid the deliberate differences that `differences.rs` covers.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use api::client;
use api::proto::request_op::Request;
use api::proto::*;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::pair::*;
use crate::differential::next;
use crate::harness::auth::password;
use crate::harness::lower_priority;

const USERS: [&str; 4] = ["root", "ann", "bob", "cy"];
const ROLES: [&str; 4] = ["root", "red", "green", "blue"];
/// The keys that requests use, in ascending order.
const KEYS: [&str; 9] = ["\0", "a", "aa", "ab", "b", "ba", "c", "ca", "d"];
/// The ranges that roles are granted. No two share a start, because etcd confuses grants of one role that differ only
/// in their ends.
const GRANTS: [(&str, &str); 8] =
    [("\0", "a"), ("a", "ab"), ("aa", ""), ("ab", "ba"), ("b", "c"), ("ba", ""), ("c", "\0"), ("ca", "d")];
const KINDS: [PermissionType; 4] =
    [PermissionType::Read, PermissionType::Write, PermissionType::Readwrite, PermissionType::Readwrite];

struct Run {
    pair: Pair,
    random: StdRng,
    is_enabled: bool,
    /// The users that hold a valid token. They do not log in again, because etcd revokes only one of a user's tokens.
    logged_in: BTreeSet<&'static str>,
    /// Counts each error text, and each call that succeeded for a user other than root with authentication on. The test
    /// uses the counts to prove its coverage.
    seen: BTreeMap<String, usize>,
    mismatches: Vec<String>,
}

/// Makes a call at both servers, records any mismatch, and returns whether the call succeeded.
macro_rules! compare {
    ($run:ident, $user:expr, $client:ident.$call:ident($request:expr)) => {{
        let request = $request;
        let answers = both!($run.pair, $user, $client.$call(request.clone()));
        $run.compare_answers($user, stringify!($call), &request, answers)
    }};
}

impl Run {
    fn compare_answers(&mut self, user: &str, call: &str, request: &dyn Debug, [ours, theirs]: [Answer; 2]) -> bool {
        if ours != theirs {
            let state = if self.is_enabled { "on" } else { "off" };
            self.mismatches.push(format!("{call} by {user}, auth {state}: {request:?}\n  {ours:?}\n  {theirs:?}"));
        }
        let outcome = match &ours {
            Err((_, text)) => text.trim_start_matches("etcdserver: "),
            Ok(_) if self.is_enabled && user != "root" => call,
            Ok(_) => "other",
        };
        *self.seen.entry(outcome.to_owned()).or_default() += 1;
        ours.is_ok()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn range(&mut self) -> (&'static str, &'static str) {
        let at = self.random.random_range(0..KEYS.len());
        let end = at + self.pick(&[0, 0, 0, 1, 1, 2, 3, 5]);
        (KEYS[at], if end == at { "" } else { KEYS.get(end).unwrap_or(&"\0") })
    }

    async fn log_in(&mut self, user: &'static str) {
        if !self.logged_in.contains(user) {
            let answers = self.pair.log_in(user).await;
            if self.compare_answers(user, "authenticate", &(), answers) {
                self.logged_in.insert(user);
            }
        }
    }

    async fn switch(&mut self, by: &str) {
        if !self.is_enabled {
            self.is_enabled = compare!(self, by, AuthClient.auth_enable(AuthEnableRequest {}));
        } else if compare!(self, by, AuthClient.auth_disable(AuthDisableRequest {})) {
            self.is_enabled = false;
            self.logged_in.clear();
            self.pair.forget_tokens();
        }
    }

    async fn manage(&mut self, by: &'static str) {
        let (user, role) = (self.pick(&USERS), self.pick(&ROLES));
        let ((key, end), kind) = (self.pick(&GRANTS), self.pick(&KINDS));
        let granted = self.pick(&ROLES[1..]);
        // Only the user root may get the role root. Otherwise all users would soon have it.
        let held = if user == "root" { role } else { granted };
        let revokes_token = match self.random.random_range(0..100) {
            0..2 => compare!(self, by, AuthClient.user_delete(AuthUserDeleteRequest { name: user.into() })),
            2..4 => compare!(self, by, AuthClient.user_change_password(new_password(user, &password(user)))),
            choice => {
                match choice {
                    4..11 => compare!(self, by, AuthClient.user_add(new_user(user))),
                    11 => compare!(self, by, AuthClient.user_add(without_password(""))),
                    12 => compare!(self, by, AuthClient.role_add(AuthRoleAddRequest::default())),
                    13..21 => compare!(self, by, AuthClient.role_add(AuthRoleAddRequest { name: role.into() })),
                    21..23 => compare!(self, by, AuthClient.role_delete(AuthRoleDeleteRequest { role: role.into() })),
                    23..39 => compare!(self, by, AuthClient.user_grant_role(holding(user, held))),
                    39..44 => {
                        let request = AuthUserRevokeRoleRequest { name: user.into(), role: role.into() };
                        compare!(self, by, AuthClient.user_revoke_role(request))
                    }
                    44..70 => compare!(self, by, AuthClient.role_grant_permission(grant(granted, kind, key, end))),
                    70..76 => compare!(self, by, AuthClient.role_revoke_permission(revocation(granted, key, end))),
                    76..84 => compare!(self, by, AuthClient.user_get(AuthUserGetRequest { name: user.into() })),
                    84..92 => compare!(self, by, AuthClient.role_get(AuthRoleGetRequest { role: granted.into() })),
                    92..95 => compare!(self, by, AuthClient.user_list(AuthUserListRequest {})),
                    95..98 => compare!(self, by, AuthClient.role_list(AuthRoleListRequest {})),
                    _ => {
                        let request = AuthenticateRequest { name: user.into(), password: "wrong".into() };
                        compare!(self, NOBODY, AuthClient.authenticate(request))
                    }
                };
                false
            }
        };
        if revokes_token {
            self.logged_in.remove(user);
        }
    }

    fn delete(&mut self) -> DeleteRangeRequest {
        let (key, end) = self.range();
        DeleteRangeRequest { key: key.into(), range_end: end.into(), prev_kv: self.random.random() }
    }

    fn operations(&mut self) -> Vec<RequestOp> {
        let (key, end) = self.range();
        let request = match self.random.random_range(0..5) {
            0 => Request::RequestRange(get(key, end)),
            1 => Request::RequestPut(put(key, 0)),
            2 => Request::RequestDeleteRange(self.delete()),
            _ => return Vec::new(),
        };
        txn_of(request).success
    }

    async fn use_keys(&mut self, by: &'static str) {
        let ((key, end), either, id) = (self.range(), self.random.random(), self.random.random_range(1..4));
        let is_known = !self.is_enabled || self.logged_in.contains(by);
        match self.random.random_range(0..20) {
            0..5 => {
                let lease = self.pick(&[0, 0, id]);
                compare!(self, by, KvClient.put(PutRequest { prev_kv: either, ..put(key, lease) }))
            }
            5..7 => compare!(self, by, KvClient.delete_range(self.delete())),
            7..11 => {
                let compare = Compare { key: key.into(), range_end: end.into(), ..Default::default() };
                let (success, failure) = (self.operations(), self.operations());
                compare!(self, by, KvClient.txn(TxnRequest { compare: vec![compare], success, failure }))
            }
            11 if is_known => compare!(self, by, LeaseClient.lease_grant(LeaseGrantRequest { id, ttl: 1000 })),
            12 if is_known => compare!(self, by, LeaseClient.lease_revoke(LeaseRevokeRequest { id })),
            13 if is_known && end != "\0" => {
                let mut answers = Vec::new();
                for caller in self.pair.callers(by) {
                    let first = next(&mut client::watch(caller, watch(key, end)).await.unwrap().1).await;
                    let outcome = (!first.canceled).then(|| serde_json::json!(first));
                    answers.push(outcome.ok_or((client::Code::Cancelled, first.cancel_reason)));
                }
                self.compare_answers(by, "watch", &(key, end), answers.try_into().unwrap())
            }
            _ => compare!(self, by, KvClient.range(RangeRequest { serializable: either, ..get(key, end) })),
        };
    }
}

#[tokio::test]
async fn answers_equal_those_of_etcd() {
    lower_priority();
    let (pair, random) = (Pair::start().await, StdRng::seed_from_u64(1));
    let mut run = Run {
        pair,
        random,
        is_enabled: false,
        logged_in: BTreeSet::new(),
        seen: BTreeMap::new(),
        mismatches: Vec::new(),
    };
    run.switch(NOBODY).await;
    compare!(run, NOBODY, AuthClient.user_add(new_user("root")));
    run.switch(NOBODY).await;
    for _ in 0..4000 {
        let anyone = run.pick(&["ann", "bob", "cy", "ann", "bob", "cy", "root", NOBODY]);
        match run.random.random_range(0..400) {
            0 => run.switch("root").await,
            1..20 if !run.is_enabled => run.switch(NOBODY).await,
            1..3 if anyone != "root" => run.switch(anyone).await,
            20..30 => run.log_in("root").await,
            30..45 => run.log_in(anyone).await,
            45..125 => run.manage("root").await,
            125..145 => run.manage(anyone).await,
            _ => run.use_keys(anyone).await,
        }
    }
    assert!(run.mismatches.is_empty(), "{}", run.mismatches[..run.mismatches.len().min(20)].join("\n"));
    for (outcomes, least) in [
        ("put|range|txn|delete_range|permission denied", 30),
        ("watch|lease_grant|lease_revoke|user_get|role_get|authenticate", 1),
        ("user name is empty|user name not found|user name already exists|invalid auth token", 1),
        ("role name is empty|role name not found|role name already exists|role is not granted to the user", 1),
        ("root user does not exist|root user does not have root role|invalid auth management", 1),
        ("permission is not granted to the role|authentication is not enabled", 1),
        ("authentication failed, invalid user ID or password", 1),
    ] {
        for outcome in outcomes.split('|') {
            assert!(run.seen.get(outcome) >= Some(&least), "too few of `{outcome}` in {:#?}", run.seen);
        }
    }
}
