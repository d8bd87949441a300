//! Leases under a fake monotonic clock, which is the only one that the store and the ticker can see.

use std::time::Duration;

use epiraft_kv::{Command, Detail, Put, Store, Tick, Ticker};

const STEP: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Cluster {
    store: Store,
    ticker: Ticker,
    now: Duration,
    /// How far the leader's own clock is from `now`.
    offset: Duration,
    /// A tick takes a step to commit.
    proposed: Option<(Tick, Duration)>,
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

    fn step(&mut self) {
        self.now += STEP;
        if let Some((tick, at)) = self.proposed.take()
            && self.apply(Command::Tick(tick)) == Detail::Ticked
        {
            self.ticker.counted(tick, at);
        }
        let now = self.now + self.offset;
        self.proposed = self.ticker.poll(now, true, self.store.forecast().clock()).map(|tick| (tick, now));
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

    /// The new leader has just restarted from a snapshot, and the old one's last tick commits late, and twice.
    fn change_leader(&mut self, offset: Duration) {
        while self.proposed.is_none() {
            self.step();
        }
        let (last, _) = self.proposed.take().unwrap();
        let mut image = Vec::new();
        self.store.save(&mut image).unwrap();
        let loaded = Store::load(&mut &image[..]).unwrap();
        assert_eq!(loaded, self.store);
        (self.store, self.ticker, self.offset) = (loaded, Ticker::default(), offset);
        self.now += Duration::from_secs(1);
        self.step();
        assert_eq!(self.apply(Command::Tick(last)), Detail::Ticked);
        assert_eq!(self.apply(Command::Tick(last)), Detail::None);
    }
}

#[test]
fn a_long_lease_ends_on_time_through_leaders_whose_clocks_are_hours_apart() {
    let mut cluster = Cluster::default();
    cluster.grant(1, 600);
    for hours in [2, 0, 1] {
        cluster.run(150.0);
        cluster.change_leader(Duration::from_secs(3600 * hours));
    }
    // The three seconds without a leader do not count.
    let ended = cluster.until_gone(1);
    assert!((603.0..604.0).contains(&ended), "{ended}");
}

#[test]
fn a_lease_is_never_early_wherever_its_renewal_falls_between_ticks() {
    for steps in 0..60 {
        let mut cluster = Cluster::default();
        cluster.grant(1, 2);
        (0..100 + steps).for_each(|_| cluster.step());
        // The renewal may overtake a tick that was proposed long before it.
        cluster.now += Duration::from_millis(500);
        let asked = cluster.now.as_secs_f64();
        assert_eq!(cluster.apply(Command::Renew(vec![1, 7])), Detail::Renewed(vec![2, 0]));
        let lasted = cluster.until_gone(1) - asked;
        assert!((2.0..2.7).contains(&lasted), "{lasted}");
    }
}

#[test]
fn a_stall_of_a_minute_revokes_no_live_lease() {
    let mut cluster = Cluster::default();
    cluster.grant(1, 2);
    cluster.run(1.0);
    cluster.now += Duration::from_secs(60);
    cluster.run(0.5);
    assert!(cluster.holds(1));
    assert!(cluster.until_gone(1) < 63.0);
}

#[test]
fn many_leases_expire_a_bounded_number_at_a_time_and_then_ticks_stop() {
    let mut cluster = Cluster::default();
    (1..=3000).for_each(|lease| cluster.grant(lease, 2));
    while cluster.store.key_count() > 0 {
        let before = cluster.store.key_count();
        cluster.step();
        assert!(before - cluster.store.key_count() <= 512 && cluster.now.as_secs() < 3);
    }
    assert_eq!(cluster.store.revision(), 6001);
    let before = cluster.store.hash();
    cluster.run(5.0);
    assert_eq!(cluster.store.hash(), before);
}

#[test]
fn a_key_goes_with_its_latest_lease_even_after_compaction_and_reload() {
    let mut cluster = Cluster::default();
    (1..=2).for_each(|lease| cluster.grant(lease, 100));
    cluster.apply(Command::Put(Put { key: "1".into(), lease: 2, ..Put::default() }));
    cluster.apply(Command::Compact(4));
    cluster.change_leader(Duration::ZERO);
    cluster.apply(Command::Revoke(1));
    assert_eq!(cluster.store.leased_keys(2).collect::<Vec<_>>(), ["1", "2"]);
    cluster.apply(Command::Revoke(2));
    assert_eq!((cluster.store.key_count(), cluster.store.revision()), (0, 5));
}
