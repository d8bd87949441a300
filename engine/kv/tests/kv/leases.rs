//! Tests how ticks expire leases. The simulator's tests cover when a leader creates ticks.

use std::time::Duration;

use epiraft_kv::{Command, Detail, Put, Store, Tick};

use crate::reloaded;

const STEP: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Cluster {
    store: Store,
    now: Duration,
}

impl Cluster {
    fn apply(&mut self, command: Command) -> Detail {
        self.store.apply(&command.encode()).unwrap().result.unwrap().detail
    }

    fn grant(&mut self, lease: i64, seconds: i64) {
        self.apply(Command::Grant { lease, seconds });
        self.apply(Command::Put(Put { key: lease.to_string().into(), lease, ..Put::default() }));
    }

    fn holds(&self, lease: i64) -> bool {
        let held = self.store.get(lease.to_string().as_bytes()).is_some();
        assert_eq!(held, self.store.time_to_live(lease).is_some());
        held
    }

    fn next_tick(&self, elapsed: Duration) -> Command {
        Command::Tick(Tick { follows: self.store.forecast().clock().ticks, elapsed })
    }

    fn step(&mut self) {
        self.now += STEP;
        assert_eq!(self.apply(self.next_tick(STEP)), Detail::Ticked);
    }

    fn run(&mut self, seconds: f64) {
        (0..(seconds / STEP.as_secs_f64()) as u64).for_each(|_| self.step());
    }

    fn until_gone(&mut self, lease: i64) -> f64 {
        while self.holds(lease) {
            assert!(self.now.as_secs() < 2000, "it never expired");
            self.step();
        }
        self.now.as_secs_f64()
    }

    /// Simulates a change of leader: the new leader has just restarted from a snapshot, and the old leader's last tick
    /// commits late, and twice.
    fn change_leader(&mut self) {
        let last = self.next_tick(STEP);
        let loaded = reloaded(&self.store);
        assert_eq!(loaded, self.store);
        self.store = loaded;
        self.now += STEP + Duration::from_secs(1);
        assert_eq!(self.apply(last.clone()), Detail::Ticked);
        assert_eq!(self.apply(last), Detail::None);
    }
}

#[test]
fn a_long_lease_ends_on_time_through_snapshots_and_repeated_ticks() {
    let mut cluster = Cluster::default();
    cluster.grant(1, 600);
    for _ in 0..3 {
        cluster.run(150.0);
        cluster.change_leader();
    }
    // The three seconds without a leader do not count.
    let ended = cluster.until_gone(1);
    assert!((603.0..604.0).contains(&ended), "{ended}");
}

#[test]
fn a_lease_is_not_early_if_its_renewal_overtakes_a_tick_that_was_made_long_before() {
    let mut cluster = Cluster::default();
    cluster.grant(1, 2);
    cluster.run(1.2);
    let overtaken = cluster.next_tick(Duration::ZERO);
    cluster.now += Duration::from_millis(500);
    let asked = cluster.now.as_secs_f64();
    assert_eq!(cluster.apply(Command::Renew(vec![1, 7])), Detail::Renewed(vec![2, 0]));
    assert_eq!(cluster.apply(overtaken), Detail::Ticked);
    assert_eq!(cluster.apply(cluster.next_tick(Duration::from_millis(500))), Detail::Ticked);
    let lasted = cluster.until_gone(1) - asked;
    assert!((1.999..2.7).contains(&lasted), "{lasted}");
}

#[test]
fn many_leases_expire_a_bounded_number_at_a_time_and_the_clock_says_that_more_are_due() {
    let mut cluster = Cluster::default();
    (1..=3000).for_each(|lease| cluster.grant(lease, 2));
    cluster.until_gone(1);
    while cluster.store.key_count() > 0 {
        let before = cluster.store.key_count();
        assert!(cluster.store.forecast().clock().is_overdue && cluster.now.as_secs() < 3);
        cluster.apply(cluster.next_tick(Duration::ZERO));
        assert!((1..=512).contains(&(before - cluster.store.key_count())));
    }
    assert_eq!(cluster.store.revision(), 6001);
    assert!(!cluster.store.forecast().clock().has_leases);
}

#[test]
fn a_key_goes_with_its_latest_lease_even_after_compaction_and_reload() {
    let mut cluster = Cluster::default();
    (1..=2).for_each(|lease| cluster.grant(lease, 100));
    cluster.apply(Command::Put(Put { key: "1".into(), lease: 2, ..Put::default() }));
    cluster.apply(Command::Compact(4));
    cluster.change_leader();
    cluster.apply(Command::Revoke(1));
    assert_eq!(cluster.store.leased_keys(2).collect::<Vec<_>>(), ["1", "2"]);
    cluster.apply(Command::Revoke(2));
    assert_eq!((cluster.store.key_count(), cluster.store.revision()), (0, 5));
}
