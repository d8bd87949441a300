//! What new credentials do to links that are up, and to handshakes that are under way.

use super::refusals::{encoded, hello, shake_hands};
use super::*;
use crate::{Certificate, Identity, MemberNames, RevocationList, Verifier};

impl Site {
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
async fn a_revoked_peers_link_ends_whoever_dialled_it_and_no_other_does() {
    for revoked_one_dials in [false, true] {
        let site = Site::new();
        // Nothing listens there, so only the other side's dials succeed.
        let misplaced = |number| Peer { address: site.address(9).to_string(), ..site.peer(number) };
        let (two, one) = if revoked_one_dials { (misplaced(2), site.peer(1)) } else { (site.peer(2), misplaced(1)) };
        let (judge, issued) = (site.start(1, vec![two, site.peer(3)]), site.issue(2));
        let options = Options { credentials: site.credentials(&issued), ..site.options(2, vec![one]) };
        let (revoked, _bystander) = (Member::start(options).unwrap(), site.start(3, vec![site.peer(1)]));
        until("all are linked", || judge.is_up(2) && judge.is_up(3)).await;

        judge.network.set_credentials(&site.revoking(&site.issue(1), &issued));
        let refusals = || judge.refusals().iter().filter(|reason| **reason == "revoked").count();
        until("the link has ended, and new ones are refused", || refusals() >= 3).await;
        assert!(!judge.is_up(2) && !judge.was_down(3));
        assert!(judge.events.lock().contains(&Event::Revoked { peer: MemberId(2) }));

        revoked.network.set_credentials(&site.member_credentials(2));
        until("a new certificate is taken", || judge.is_up(2)).await;
    }
}

#[tokio::test]
async fn a_peer_that_is_revoked_between_tls_and_its_hello_gets_no_answer() {
    for is_revoked in [false, true] {
        let site = Site::new();
        let (judge, issued) = (site.start(1, vec![site.peer(2)]), site.issue(2));
        let connection = shake_hands(&site, &site.credentials(&issued)).await;
        until("the judge has finished TLS", || connection.stats().frame_rx.handshake_done > 0).await;
        if is_revoked {
            judge.network.set_credentials(&site.revoking(&site.issue(1), &issued));
        }
        let (mut outgoing, mut incoming) = connection.open_bi().await.unwrap();
        outgoing.write_all(&encoded(hello("m2"))).await.unwrap();
        assert_eq!(incoming.read_exact(&mut [0]).await.is_err(), is_revoked);
    }
}
