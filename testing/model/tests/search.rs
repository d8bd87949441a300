//! Searches the states of each model. The correct rules must hold in every state, and each faulty rule must yield a
//! counterexample.
//!
//! The tests that are ignored as "a long run" are run by `.ci/run`, or with `-- --ignored`.

use std::fmt::Debug;
use std::hash::Hash;
use std::time::Instant;

use stateright::{Checker, HasDiscoveries, Model};

trait Search: Model<State: Clone + Debug + Hash + PartialEq + Send + Sync, Action: Clone + Debug + PartialEq> {
    /// Checks every reachable state. The search has no limit on depth or time, so it ends only at a violation or when
    /// no state is left.
    fn assert_holds(self)
    where
        Self: Send + Sync + 'static,
    {
        let start = Instant::now();
        let checker = self.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
        println!("{} states in {:.1?}", checker.unique_state_count(), start.elapsed());
        assert!(checker.is_done(), "the search did not finish");
        checker.assert_properties();
    }

    fn assert_violates(self, properties: &[&'static str]) -> impl Checker<Self>
    where
        Self: Send + Sync + 'static,
    {
        let wanted = HasDiscoveries::AllOf(properties.iter().copied().collect());
        let checker = self.checker().finish_when(wanted).spawn_bfs().join();
        for property in properties {
            println!("not true that {property}: {:?}", checker.assert_any_discovery(property).into_actions());
        }
        checker
    }
}

impl<M> Search for M where
    M: Model<State: Clone + Debug + Hash + PartialEq + Send + Sync, Action: Clone + Debug + PartialEq>
{
}

mod fence {
    use epiraft_model::fence::{Fence, LEADER_IS_COMPLETE, Rule};

    use super::Search;

    const CORRECT: Fence = Fence { rule: Rule::Correct, campaigns: 1, crashes: 1 };

    #[test]
    fn a_leader_holds_every_committed_entry() {
        CORRECT.assert_holds();
    }

    #[test]
    fn a_vote_without_a_fence_loses_an_entry() {
        Fence { rule: Rule::NoFence, crashes: 0, ..CORRECT }.assert_violates(&[LEADER_IS_COMPLETE]);
    }

    #[test]
    fn asking_for_the_position_is_no_fence() {
        Fence { rule: Rule::QuestionOnly, crashes: 0, ..CORRECT }.assert_violates(&[LEADER_IS_COMPLETE]);
    }
}

mod bitmap {
    use epiraft_model::bitmap::{Bitmap, Bounds, NEVER_CHANGES, ON_A_MAJORITY, Rule};

    use super::Search;

    const SMALL: Bounds = Bounds { terms: 2, entries: 2, crashes: 0, delays: 0 };

    #[test]
    #[ignore = "a long run"]
    fn commits_hold_over_three_entries() {
        Bitmap::new(Rule::Correct, Bounds { terms: 3, entries: 3, ..SMALL }).assert_holds();
    }

    #[test]
    fn commits_hold_over_four_terms() {
        Bitmap::new(Rule::Correct, Bounds { terms: 4, ..SMALL }).assert_holds();
    }

    #[test]
    fn commits_hold_through_a_crash_and_late_votes() {
        Bitmap::new(Rule::Correct, Bounds { crashes: 1, delays: 1, ..SMALL }).assert_holds();
    }

    #[test]
    fn bits_kept_across_terms_commit_on_a_minority() {
        Bitmap::new(Rule::BitsOutliveTerm, Bounds { terms: 3, ..SMALL })
            .assert_violates(&[ON_A_MAJORITY, NEVER_CHANGES]);
    }

    #[test]
    fn the_larger_index_commits_on_a_minority() {
        Bitmap::new(Rule::LargerIndex, SMALL).assert_violates(&[ON_A_MAJORITY, NEVER_CHANGES]);
    }
}

mod founding {
    use epiraft_model::founding::Action::*;
    use epiraft_model::founding::{Founding, NEVER_MIXED, ONE_INCARNATION, Rule, Start};
    use stateright::Checker;

    use super::Search;

    const THREE: Founding =
        Founding { rule: Rule::Correct, start: Start::ThreeFounders, campaigns: 3, losses: 3, crashes: 0, entries: 2 };
    const GROWN: Founding = Founding { start: Start::OneFounder, losses: 2, crashes: 1, entries: 4, ..THREE };

    #[test]
    #[ignore = "a long run"]
    fn three_founders_keep_one_incarnation() {
        THREE.assert_holds();
    }

    #[test]
    fn three_founders_keep_one_incarnation_through_a_crash() {
        Founding { campaigns: 2, crashes: 1, ..THREE }.assert_holds();
    }

    #[test]
    #[ignore = "a long run"]
    fn a_cluster_grown_from_one_founder_keeps_one_incarnation() {
        GROWN.assert_holds();
    }

    #[test]
    fn by_majority_an_emptied_sole_founder_leads_beside_its_old_cluster() {
        let found = [Campaign(0), Found(0), Sync(0)];
        let mark = [SaveMembership { member: 0, from: 0 }, CreateMarker(0)];
        let add = |member| [Add { leader: 0, member }, Sync(0), Replicate { leader: 0, follower: member }];
        let carry_on = [Elect { leader: 2, voter: 1 }, Sync(2), Replicate { leader: 2, follower: 1 }];
        let story = [&found[..], &mark, &add(1), &add(2), &[Empty(0)], &found, &carry_on].concat();
        Founding { rule: Rule::Majority, losses: 1, ..GROWN }
            .assert_violates(&[ONE_INCARNATION])
            .assert_discovery(ONE_INCARNATION, story);
    }

    #[test]
    fn by_majority_two_emptied_founders_splice_the_log_of_the_third() {
        let vote = |voter| Vote { voter, candidate: 0 };
        let replicate = |follower| Replicate { leader: 0, follower };
        let first = [Campaign(0), vote(1), vote(2), Found(0), Sync(0), replicate(1), replicate(2)];
        let second = [Empty(0), Empty(1), Campaign(0), vote(1), Found(0), Sync(0), replicate(1)];
        let story = [&first[..], &second, &[Write(0), replicate(2)]].concat();
        let checker = Founding { rule: Rule::Majority, campaigns: 2, losses: 2, ..THREE }
            .assert_violates(&[ONE_INCARNATION, NEVER_MIXED]);
        checker.assert_discovery(ONE_INCARNATION, story.clone());
        checker.assert_discovery(NEVER_MIXED, story);
    }

    #[test]
    fn a_vote_from_another_folder_than_the_pre_vote_founds_a_second_incarnation() {
        Founding { rule: Rule::VoteFromAnyFolder, losses: 1, ..THREE }.assert_violates(&[ONE_INCARNATION]);
    }

    #[test]
    fn a_link_that_outlasts_a_change_of_claim_splices_a_log() {
        Founding { rule: Rule::ClaimsComparedOnce, crashes: 0, ..GROWN }.assert_violates(&[NEVER_MIXED]);
    }
}

mod folders {
    use epiraft_model::folders::{Folders, LEADER_IS_COMPLETE, NEVER_LOST, ONE_LEADER, Rule};

    use super::Search;

    const CORRECT: Folders = Folders { rule: Rule::Correct, terms: 3, entries: 5, emptyings: 3 };

    #[test]
    fn three_emptied_folders_lose_nothing() {
        CORRECT.assert_holds();
    }

    #[test]
    #[ignore = "a long run"]
    fn two_emptied_folders_lose_nothing_over_four_terms() {
        Folders { terms: 4, entries: 4, emptyings: 2, ..CORRECT }.assert_holds();
    }

    #[test]
    fn trusting_the_name_elects_two_leaders() {
        Folders { rule: Rule::NameAlone, emptyings: 1, ..CORRECT }.assert_violates(&[
            ONE_LEADER,
            LEADER_IS_COMPLETE,
            NEVER_LOST,
        ]);
    }

    #[test]
    fn registering_a_folder_in_one_step_elects_two_leaders() {
        Folders { rule: Rule::OneStep, emptyings: 1, ..CORRECT }.assert_violates(&[
            ONE_LEADER,
            LEADER_IS_COMPLETE,
            NEVER_LOST,
        ]);
    }
}

mod zones {
    use epiraft_model::zones::{READ_IS_FRESH, Rule, Zones};

    use super::Search;

    #[test]
    fn reads_are_fresh_though_another_zone_commits_first() {
        Zones { rule: Rule::Correct }.assert_holds();
    }

    #[test]
    fn each_shortcut_gives_a_stale_read() {
        for rule in [Rule::CommitIndexSuffices, Rule::NoRound, Rule::Unreleased] {
            Zones { rule }.assert_violates(&[READ_IS_FRESH]);
        }
    }
}
