//! The Lock and Election calls.

use epiraft_api::proto::{
    CampaignRequest, ElectionClient, LeaderRequest, LockClient, LockRequest, ProclaimRequest, ResignRequest,
    UnlockRequest,
};
use kv::Command;

use crate::member::{Kind, Member, eventually, with_member};

async fn grant(member: &Member, leases: i64) {
    for lease in 1..=leases {
        member.node.write(&Command::Grant { lease, seconds: 100 }).await.unwrap();
    }
}

async fn until_keys(member: &Member, count: u64) {
    eventually("the queue's length", async || (member.node.store().key_count() == count).then_some(())).await;
}

#[test]
fn a_lock_goes_to_the_next_waiter_and_skips_those_that_left_or_expired() {
    with_member(Kind::Alone, async |member| {
        grant(member, 4).await;
        let mut client = LockClient::new(member.channel().await);
        let mut calls = Vec::new();
        for lease in 1..=4 {
            let mut client = client.clone();
            calls.push(tokio::spawn(async move { client.lock(LockRequest { name: "l".into(), lease }).await }));
            until_keys(member, lease as u64).await;
        }
        let [holder, leaver, expired, last] = calls.try_into().unwrap();
        let key = holder.await.unwrap().unwrap().into_inner().key;
        leaver.abort();
        member.node.write(&Command::Revoke(3)).await.unwrap();
        assert_eq!(expired.await.unwrap().unwrap_err().message(), "mutex: session is expired");
        until_keys(member, 2).await;
        let released = client.unlock(UnlockRequest { key }).await.unwrap().into_inner().header.unwrap().revision;
        let taken = last.await.unwrap().unwrap().into_inner();
        assert_eq!((&taken.key[..], taken.header.unwrap().revision), (&b"l/4"[..], released));
    });
}

#[test]
fn an_observer_sees_each_leader_and_proclamation() {
    with_member(Kind::Alone, async |member| {
        grant(member, 2).await;
        let mut client = ElectionClient::new(member.channel().await);
        let name = || LeaderRequest { name: "e".into() };
        let campaign = |lease, value: &'static str| CampaignRequest { name: "e".into(), lease, value: value.into() };
        assert_eq!(client.leader(name()).await.unwrap_err().message(), "election: no leader");
        let leader = client.campaign(campaign(1, "one")).await.unwrap().into_inner().leader;
        let mut observed = client.observe(name()).await.unwrap().into_inner();
        let mut next = async || observed.message().await.unwrap().unwrap().kv.unwrap().value;
        assert_eq!(next().await, "one");

        let (mut rival, request) = (client.clone(), campaign(2, "two"));
        let rival = tokio::spawn(async move { rival.campaign(request).await });
        let proclaim = ProclaimRequest { leader: leader.clone(), value: "uno".into() };
        client.proclaim(proclaim.clone()).await.unwrap();
        client.resign(ResignRequest { leader }).await.unwrap();
        rival.await.unwrap().unwrap();
        assert_eq!([next().await, next().await], ["uno", "two"]);
        assert_eq!(client.proclaim(proclaim).await.unwrap_err().message(), "election: not leader");
    });
}
