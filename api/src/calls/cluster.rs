//! etcd's Cluster calls, which list the members and change them through the log.

use std::sync::Arc;

use net::{Address, MAX_NAME_BYTES, PEER_PORT};
use protocol::{Change, Level, MemberId, Membership, Priority, Role, Update};
use tonic::Status;

use super::service::Service;
use crate::access::credential::Credential;
use crate::errors::Error;
use crate::limits;
use crate::proto::*;

impl Service {
    /// Lists the members. Patroni makes this call before it logs in, so an unauthenticated client gets an answer too.
    /// That answer has only what is needed to find the members: ids, names, client URLs and learner flags.
    pub async fn member_list(
        &self,
        credential: &Credential,
        request: MemberListRequest,
    ) -> Result<MemberListResponse, Status> {
        let _timer = self.time("MemberList");
        // An expired token still gets the full list. A reduced list would not prompt the client to log in again, and a
        // refusal would cut Patroni off.
        let credential = credential.clone().ignoring_expiry();
        let is_unauthenticated = || credential.rights(self.node.store().auth()).is_err();
        if request.linearizable {
            let barrier = if is_unauthenticated() {
                self.freshness.shared_barrier().await
            } else {
                self.freshness.barrier().await
            };
            barrier.map_err(|error| self.refuse(error))?;
        }
        let mut members = describe_all(&self.node.members());
        if is_unauthenticated() {
            for member in &mut members {
                let Member { id, name, client_ur_ls, is_learner, .. } = std::mem::take(member);
                *member = Member { id, name, client_ur_ls, is_learner, ..Member::default() };
            }
        }
        Ok(MemberListResponse { header: self.header(0), members })
    }

    pub async fn member_add(&self, request: MemberAddRequest) -> Result<MemberAddResponse, Status> {
        let new_member = new_member(request, &self.node.members()).map_err(|error| self.refuse(error))?;
        let name = new_member.name.clone();
        let after = self.change("MemberAdd", Ok(Change::Add(Box::new(new_member)))).await?;
        let member = after.named(&name).map(|member| describe(&after, member));
        Ok(MemberAddResponse { header: self.header(0), member, members: describe_all(&after) })
    }

    pub async fn member_remove(&self, request: MemberRemoveRequest) -> Result<MemberRemoveResponse, Status> {
        let after = self.change("MemberRemove", member_id(request.id).map(Change::Remove)).await?;
        Ok(MemberRemoveResponse { header: self.header(0), members: describe_all(&after) })
    }

    pub async fn member_update(&self, request: MemberUpdateRequest) -> Result<MemberUpdateResponse, Status> {
        let after = self.change("MemberUpdate", update(request, self.node.members().level())).await?;
        Ok(MemberUpdateResponse { header: self.header(0), members: describe_all(&after) })
    }

    pub async fn member_promote(&self, request: MemberPromoteRequest) -> Result<MemberPromoteResponse, Status> {
        let after = self.change("MemberPromote", member_id(request.id).map(Change::Promote)).await?;
        Ok(MemberPromoteResponse { header: self.header(0), members: describe_all(&after) })
    }

    /// Commits a change of membership, and returns the members after it. `method` labels the latency metric.
    async fn change(&self, method: &str, change: Result<Change, Error>) -> Result<Arc<Membership>, Status> {
        self.timed(method, async { self.node.change(change?).await?.map_err(Error::Change) }).await
    }
}

fn describe_all(membership: &Membership) -> Vec<Member> {
    membership.members().iter().map(|member| describe(membership, member)).collect()
}

/// Converts a member to the API's message. As in etcd, a member that was added but has never started has no name.
fn describe(membership: &Membership, member: &protocol::Member) -> Member {
    // A member publishes its client URL when it first runs, so an empty URL means that it has never started. Voters are
    // the exception, because a founding member is a voter before its URL is in the log.
    let is_unstarted = member.role != Role::Voter && member.client_url.is_empty();
    let name_if = |wanted: bool| if wanted { member.name.clone() } else { String::new() };
    Member {
        id: member.id.0.into(),
        name: name_if(!is_unstarted),
        unstarted_name: name_if(is_unstarted),
        peer_ur_ls: vec![format!("{}://{}", if member.is_http { "http" } else { "https" }, member.address)],
        client_ur_ls: Some(member.client_url.clone()).filter(|url| !url.is_empty()).into_iter().collect(),
        is_learner: member.role != Role::Voter,
        is_joining: member.role == Role::Joining,
        off_record: membership.is_founded() && member.folder.is_none(),
        zone: member.zone.clone().unwrap_or_default(),
        priority: member.priority.to_string(),
    }
}

fn member_id(id: u64) -> Result<MemberId, Error> {
    id.try_into().map(MemberId).map_err(|_| Error::Change(protocol::ChangeError::NotFound))
}

/// Parses a peer URL of the form `SCHEME://[NAME@]HOST[:PORT]`. A member has exactly one address, so a list of several
/// URLs is refused.
fn peer_url(urls: &[String]) -> Result<(Option<&str>, Address), Error> {
    let [url] = urls else { return Err(Error::InvalidUrls) };
    let rest = url.strip_prefix("https://").or(url.strip_prefix("http://")).ok_or(Error::InvalidUrls)?;
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    let (name, address) = rest.split_once('@').map_or((None, rest), |(name, address)| (Some(name), address));
    Ok((name, Address::parse(address, PEER_PORT).and_then(Address::reachable).map_err(|_| Error::InvalidUrls)?))
}

/// Whether the member's peer URL is to be listed with `http://` instead of `https://`. The membership can record the
/// scheme only at feature level 4 (`Level::ALARMS`) and above.
fn is_http(urls: &[String], level: Level) -> bool {
    level >= Level::ALARMS && urls.iter().any(|url| url.starts_with("http://"))
}

fn zone(text: Option<String>) -> Result<Option<String>, Error> {
    let zone = text.map(|text| text.trim().to_owned());
    let is_invalid = |zone: &String| zone.len() > limits::ZONE_BYTES || zone.contains(char::is_control);
    if zone.as_ref().is_some_and(is_invalid) { Err(Error::InvalidZone) } else { Ok(zone) }
}

fn priority(text: Option<String>) -> Result<Option<Priority>, Error> {
    text.map(|text| text.parse().map_err(|_| Error::InvalidPriority)).transpose()
}

/// Chooses an unused name for a member whose URL gives none. The name is the host if that is a valid member name, and
/// is otherwise derived from the host. If the name is taken, the port and then a counter are appended.
fn name_for(Address { host, port }: &Address, members: &Membership) -> String {
    let stem = net::member_name(host).unwrap_or_else(|_| match host.contains(':') {
        true => format!("ip6-{}", host.replace(':', "-")),
        false => net::member_name(host.split('.').next().unwrap_or_default()).unwrap_or_else(|_| "member".to_owned()),
    });
    let suffixes = [String::new(), format!("-{port}")].into_iter().chain((2..).map(|count| format!("-{port}-{count}")));
    // A host is ASCII, so cutting it at any byte leaves valid UTF-8.
    let mut names =
        suffixes.map(|suffix| format!("{}{suffix}", &stem[..stem.len().min(MAX_NAME_BYTES - suffix.len())]));
    names.find(|name| members.named(name).is_none()).expect("there are more suffixes than members")
}

/// Checks a MemberAdd request, and builds the member that it describes.
fn new_member(request: MemberAddRequest, members: &Membership) -> Result<protocol::Member, Error> {
    let (name, address) = peer_url(&request.peer_ur_ls)?;
    // A duplicate address is reported ahead of a duplicate name, because a joining member concludes from `AddressTaken`
    // that it has been added already.
    if members.members().iter().any(|member| member.address == address.to_string()) {
        return Err(Error::Change(protocol::ChangeError::AddressTaken));
    }
    let name = match name {
        Some(name) => net::member_name(name).map_err(|_| Error::InvalidUrls)?,
        None => name_for(&address, members),
    };
    Ok(protocol::Member {
        role: if request.is_learner { Role::Learner } else { Role::Joining },
        zone: zone(request.zone)?.filter(|zone| !zone.is_empty()),
        priority: priority(request.priority)?.unwrap_or_default(),
        is_http: is_http(&request.peer_ur_ls, members.level()),
        ..protocol::Member::new(&name, &address.to_string())
    })
}

/// Translates a MemberUpdate request. A request that sets the zone or the priority may omit the peer URL, and the
/// member then keeps its address.
fn update(request: MemberUpdateRequest, level: Level) -> Result<Change, Error> {
    let keeps_address = request.peer_ur_ls.is_empty() && (request.zone.is_some() || request.priority.is_some());
    Ok(Change::Update(Box::new(Update {
        address: if keeps_address { None } else { Some(peer_url(&request.peer_ur_ls)?.1.to_string()) },
        id: member_id(request.id)?,
        zone: zone(request.zone)?,
        priority: priority(request.priority)?,
        is_http: is_http(&request.peer_ur_ls, level),
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(urls: &[&str]) -> Result<(String, String), Error> {
        let peer_ur_ls = urls.iter().map(|&url| url.to_owned()).collect();
        let members = Membership::founding(vec![protocol::Member::new("taken", "taken:1")]).unwrap();
        new_member(MemberAddRequest { peer_ur_ls, ..Default::default() }, &members)
            .map(|member| (member.name, member.address))
    }

    #[test]
    fn a_new_member_is_named_by_the_user_part_of_its_url_or_else_by_the_host() {
        assert_eq!(add(&["https://n4@[::1]:7/"]), Ok(("n4".into(), "[::1]:7".into())));
        assert_eq!(add(&["http://DB4.example"]), Ok(("db4.example".into(), "db4.example:2380".into())));
        assert_eq!(add(&["http://taken:7"]), Ok(("taken-7".into(), "taken:7".into())));
        assert_eq!(add(&["http://[2001:db8::1]"]).unwrap().0, "ip6-2001-db8--1");
        assert_eq!(add(&[&format!("http://taken.{}.example:7", "x".repeat(60))]).unwrap().0, "taken-7");
        assert_eq!(add(&["http://_srv.example"]).unwrap().0, "member");
        let bad: [&[&str]; 6] =
            [&[], &["a:1"], &["http://a", "http://b"], &["http://a/b"], &["http://../@a"], &["http://n@0.0.0.0"]];
        bad.iter().for_each(|urls| assert_eq!(add(urls), Err(Error::InvalidUrls), "{urls:?}"));
    }

    #[test]
    fn only_an_added_member_that_has_never_run_is_listed_without_a_name() {
        let founder = protocol::Member::new("n1", "host:1");
        let membership = Membership::founding(vec![founder.clone()]).unwrap();
        let added = protocol::Member { role: Role::Joining, ..founder.clone() };
        let started = protocol::Member { client_url: "http://host:2".into(), ..added.clone() };
        for (member, expected) in [(founder, ("n1", "")), (added, ("", "n1")), (started, ("n1", ""))] {
            let described = describe(&membership, &member);
            assert_eq!((&*described.name, &*described.unstarted_name), expected);
        }
    }

    #[test]
    fn an_id_that_is_too_large_is_not_truncated_to_the_id_of_another_member() {
        assert!(member_id(0x1_0001).is_err());
    }
}
