//! What new credentials do to links that are up, and to handshakes that are under way.

use super::refusals::{connect, encoded, hello};
use super::*;
use crate::{Certificate, Identity, MemberNames, RevocationList, Verifier};

impl TestCluster {
    /// The credentials of `own`, with a list that revokes `revoked`.
    fn revoking(&self, own: &Issued, revoked: &Issued) -> Credentials {
        let authorities = Certificate::all_in(self.authority.own().certificate.as_bytes()).unwrap();
        let serial_number = Certificate::all_in(revoked.certificate.as_bytes()).unwrap().remove(0).serial_number;
        let list = self.authority.revoke(&[(serial_number, std::time::SystemTime::now())].into()).unwrap();
        let lists = RevocationList::all_in(list.as_bytes(), &authorities).unwrap();
        let verifier = Verifier::new(&authorities, lists.into_iter().map(Arc::new).collect()).unwrap();
        let identity = Identity::from_pem(own.certificate.as_bytes(), own.key.as_bytes()).unwrap();
        Credentials::new(&identity, verifier, MemberNames::default()).unwrap()
    }

    fn issue(&self, number: u16) -> Issued {
        self.authority.issue_member(&format!("m{number}"), &[]).unwrap()
    }
}

#[tokio::test]
async fn revoking_a_peer_ends_only_its_link_whichever_side_dialled() {
    for revoked_one_dials in [false, true] {
        let cluster = TestCluster::new();
        // Nothing listens at this address, so only the other member's dials succeed.
        let misaddressed = |number| Peer { address: cluster.address(9).to_string(), ..cluster.peer(number) };
        let (two, one) =
            if revoked_one_dials { (misaddressed(2), cluster.peer(1)) } else { (cluster.peer(2), misaddressed(1)) };
        let (checker, issued) = (cluster.start(1, vec![two, cluster.peer(3)]), cluster.issue(2));
        let options = Options { credentials: cluster.credentials(&issued), ..cluster.options(2, vec![one]) };
        let (revoked, _bystander) = (Member::start(options).unwrap(), cluster.start(3, vec![cluster.peer(1)]));
        until("all are linked", || checker.is_up(2) && checker.is_up(3)).await;

        checker.network.set_credentials(&cluster.revoking(&cluster.issue(1), &issued));
        let refusals = || checker.refusals().iter().filter(|reason| **reason == "revoked").count();
        until("the link has ended, and new ones are refused", || refusals() >= 3).await;
        assert!(!checker.is_up(2) && !checker.was_down(3));
        assert!(checker.events.lock().contains(&Event::Revoked { peer: MemberId(2) }));

        revoked.network.set_credentials(&cluster.member_credentials(2));
        until("a new certificate is taken", || checker.is_up(2)).await;
    }
}

#[tokio::test]
async fn a_peer_that_is_revoked_between_tls_and_its_hello_gets_no_answer() {
    for is_revoked in [false, true] {
        let cluster = TestCluster::new();
        let (checker, issued) = (cluster.start(1, vec![cluster.peer(2)]), cluster.issue(2));
        let connection = connect(&cluster, &cluster.credentials(&issued)).await;
        until("the judge has finished TLS", || connection.stats().frame_rx.handshake_done > 0).await;
        if is_revoked {
            checker.network.set_credentials(&cluster.revoking(&cluster.issue(1), &issued));
        }
        let (mut outgoing, mut incoming) = connection.open_bi().await.unwrap();
        outgoing.write_all(&encoded(hello("m2"))).await.unwrap();
        assert_eq!(incoming.read_exact(&mut [0]).await.is_err(), is_revoked);
    }
}
