//! When members with empty data folders may found a cluster.

use epiraft_sim::{Cluster, Setup};
use protocol::{MemberId, Mode};

use crate::membership::{join, with_spares};
use crate::scenarios::{Outcome, all_but, in_every_mode, in_modes, isolate, seconds};

#[test]
fn founding_waits_for_every_founder_and_registers_them_all() -> Outcome {
    for mode in Mode::ALL {
        let mut cluster = Cluster::stopped(Setup::new(1, 5, mode));
        all_but(&cluster, &[MemberId(5)]).into_iter().try_for_each(|member| cluster.start(member))?;
        cluster.run_for(seconds(30))?;
        assert_eq!(cluster.terms_led(), 0);
        cluster.start(MemberId(5))?;
        cluster.run_until("it is founded", seconds(4), |cluster| cluster.membership().is_founded())?;
        assert!(cluster.members().into_iter().all(|member| cluster.has_vote(member)));
    }
    Ok(())
}

#[test]
fn an_emptied_founder_of_a_cluster_that_has_grown_does_not_found_again_while_isolated() {
    in_modes(&Mode::ALL, 1, with_spares(2), |mut cluster, founder| {
        [2, 3].into_iter().try_for_each(|spare| join(&mut cluster, founder, MemberId(spare)))?;
        cluster.expect_service(&cluster.members(), seconds(2))?;
        cluster.empty_disk(founder);
        isolate(&mut cluster, founder);
        cluster.start(founder)?;
        let write = cluster.write(founder);
        cluster.run_for(seconds(30))?;
        assert!(!cluster.is_done(write));
        cluster.network.heal();
        cluster.run_until("it has its vote again", seconds(8), |cluster| cluster.has_vote(founder))
    });
}

#[test]
fn even_rebuilt_machines_found_nothing_while_a_founder_is_silent_or_objects() {
    in_every_mode(3, |mut cluster, survivor| {
        let terms = cluster.terms_led();
        cluster.kill(survivor);
        for member in all_but(&cluster, &[survivor]) {
            cluster.reinstall(member);
            cluster.start(member)?;
        }
        cluster.run_for(seconds(20))?;
        cluster.start(survivor)?;
        cluster.run_for(seconds(20))?;
        assert_eq!((cluster.leader(), cluster.terms_led()), (None, terms));
        Ok(())
    });
}

#[test]
fn members_that_have_served_found_nothing_even_if_all_are_emptied() {
    in_every_mode(3, |mut cluster, _| {
        cluster.members().into_iter().for_each(|member| cluster.empty_disk(member));
        cluster.members().into_iter().try_for_each(|member| cluster.start(member))?;
        cluster.run_for(seconds(20))?;
        assert_eq!(cluster.leader(), None);
        Ok(())
    });
}

#[test]
fn a_founder_that_is_emptied_between_its_pre_vote_and_its_vote_founds_nothing_with_that_vote() -> Outcome {
    let mut cluster = Cluster::stopped(Setup::new(1, 2, Mode::Raft));
    let (candidate, voter) = (MemberId(1), MemberId(2));
    cluster.start(candidate)?;
    cluster.run_for(seconds(1) / 2)?;
    cluster.start(voter)?;
    // The candidate syncs its own vote before it asks for others, so stalling its disk delays the request.
    cluster.stall_disk(candidate, seconds(1));
    cluster.run_until("it campaigns", seconds(1), |cluster| cluster.trace.campaigns > 0)?;
    cluster.empty_disk(voter);
    cluster.start(voter)?;
    cluster.run_until("it is founded", seconds(8), |cluster| cluster.membership().is_founded())?;
    assert_eq!(cluster.trace.campaigns, 2);
    Ok(())
}
