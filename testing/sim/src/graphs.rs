//! One random run that tests the promise of mode `tree`: while the network's shape keeps changing, every member of a
//! connected majority serves.

use std::time::Duration;

use protocol::{MemberId, Mode, Priority};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::checker::Checked;
use crate::{Cluster, Setup};

const SHAPES: usize = 5;
pub const SERVICE_TIME: Duration = Duration::from_secs(8);

/// Runs one seed. Returns the longest time that the connected majority took to serve after a change of shape.
pub fn run(seed: u64, members: usize) -> Checked<Duration> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(!seed);
    let mut setup = Setup::new(seed, members, Mode::Tree);
    let (zones, ranked) = (random.random_range(1..=4), random.random_bool(0.3));
    for (position, member) in setup.members.iter_mut().enumerate() {
        member.zone = Some(random.random_range(0..zones).to_string());
        // At most a minority gets a priority that may forbid leading, so that every majority has a member that may
        // lead.
        if ranked && position < members / 2 {
            member.priority = Priority(random.random_range(0..3) * 100);
        }
    }
    let mut cluster = Cluster::new(setup)?;
    cluster.await_registration()?;
    cluster.run_for(Duration::from_millis(200))?;
    let mut longest = Duration::ZERO;
    for _ in 0..SHAPES {
        let group = reshape(&mut cluster, &mut random)?;
        // Some shapes are replaced before the members have adapted to them.
        if random.random_bool(0.3) {
            for &member in cluster.members().iter().take(10) {
                cluster.write(member);
                cluster.run_for(Duration::from_millis(random.random_range(0..400)))?;
            }
        } else {
            let start = cluster.now();
            cluster.expect_service(&group, SERVICE_TIME)?;
            longest = longest.max(cluster.now() - start);
        }
    }
    Ok(longest)
}

/// Connects a random majority by a random graph, and returns that majority. The other members are cut off from it, and
/// some of them lose power.
fn reshape(cluster: &mut Cluster, random: &mut Xoshiro256PlusPlus) -> Checked<Vec<MemberId>> {
    let mut members = cluster.members();
    members.shuffle(random);
    let size =
        if random.random_bool(0.5) { members.len() } else { random.random_range(members.len() / 2..members.len()) + 1 };
    let (group, rest) = members.split_at(size);
    // Each member links to one of the `reach` members before it. A reach of 1 makes a line, and a reach of `size` makes
    // a bushy tree.
    let reach = [1, 3, size][random.random_range(0..3)];
    let hub = random.random_bool(0.15);
    let mut links = Vec::new();
    for position in 1..size {
        links.push((
            group[position],
            group[if hub { 0 } else { position - random.random_range(1..=reach.min(position)) }],
        ));
    }
    let density = [0.0, 0.0, 0.03, 0.3, 0.9][random.random_range(0..5)];
    for side in [group, rest] {
        for (position, &one) in side.iter().enumerate() {
            links.extend(side[..position].iter().filter(|_| random.random_bool(density)).map(|&other| (one, other)));
        }
    }
    cluster.network.keep_only(links);
    group.iter().try_for_each(|&member| cluster.start(member))?;
    rest.iter().filter(|_| random.random_bool(0.3)).for_each(|&member| cluster.cut_power(member));
    Ok(group.to_vec())
}
