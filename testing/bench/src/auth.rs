//! The experiment that measures what authentication costs. It sends the same calls to two clusters, one with auth on
//! and one with auth off. It then floods the cluster that has auth on with wrong passwords, and measures again.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use api::client::{self, Channel, Tls};
use api::proto::*;
use tokio::task::JoinSet;

use crate::cluster::{Cluster, Setup};
use crate::load::{self, Generator, Pace, Workload};
use crate::measure::{Turns, warm_up};
use crate::results::{Results, create_output_folder};
use crate::statistics::{compare_pairs, millis};

const MANY_CLIENTS: Pace = Pace::Clients(100);
/// How long one cluster is loaded before the load switches to the other. The machine's speed changes from second to
/// second, so short turns expose both clusters to the same conditions.
const SLICE: Duration = Duration::from_millis(250);
const GRANTS_PER_ROLE: u64 = 10;
const GUESSES_PER_CONNECTION: usize = 10;
const ROOT: &str = "root";
const USER: &str = "bench";
const PASSWORD: &str = "sesame";
const FIGURES: [&str; 4] = [
    "puts/s: auth off, on",
    "linearizable reads/s: auth off, on",
    "puts/s with auth on: alone, beside wrong passwords",
    "ms for a login: alone, beside wrong passwords",
];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
#[command(mut_arg("runs", |runs| runs.default_value("5")))]
pub struct Auth {
    /// How many permission grants the user has. The grants divide the keys into ranges that are not adjacent
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    grants: u64,
    /// How many connections flood the leader with wrong passwords
    #[arg(long, default_value_t = 200)]
    guessers: u32,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Auth {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let mut results = Results::new(&["first", "second", "median ratio of a pair"]);
        for mode in &self.setup.modes {
            let mut figures = FIGURES.map(|_| [Vec::new(), Vec::new()]);
            // Alternate between runs whether the first or the second cluster has auth on.
            for with_auth in self.turns.sides().step_by(2) {
                let pairs = self.trial(mode, with_auth).await?;
                eprintln!("  {pairs:.0?}");
                for (figure, pair) in figures.iter_mut().zip(pairs) {
                    figure.iter_mut().zip(pair).for_each(|(side, value)| side.push(value));
                }
            }
            for (name, figure) in FIGURES.into_iter().zip(figures) {
                results.add(&format!("{mode}: {name}"), compare_pairs(figure));
            }
        }
        results.publish(&self.out.join("auth.csv"))
    }

    /// Starts two clusters, and turns auth on in the one with index `with_auth`. Returns a pair for each of
    /// [`FIGURES`].
    async fn trial(&self, mode: &str, with_auth: usize) -> Result<[[f64; 2]; FIGURES.len()]> {
        let (mut clusters, mut generators) = (Vec::new(), Vec::new());
        for ordinal in 0..2 {
            let mut cluster = Cluster::start_beside(&self.setup, mode, ordinal).await?;
            generators.push(warm_up(&mut cluster, &self.workload, MANY_CLIENTS).await?);
            clusters.push(cluster);
        }
        generators.swap(with_auth, 1);
        let leader = clusters[with_auth].wait_for_leader().await?;
        let address = clusters[with_auth].client_addresses()[leader].to_string();
        let channel = client::connect(&address, &Tls::default()).await?;
        self.enable(&channel).await?;
        generators[1].set_token(&log_in(channel.clone(), USER, PASSWORD).await?)?;

        let puts = self.in_turn(&mut generators).await?;
        generators.iter_mut().for_each(|generator| generator.reads = true);
        let reads = self.in_turn(&mut generators).await?;
        generators[1].reads = false;

        let (mut rates, mut logins, mut flood) = ([0.0; 2], [0.0; 2], JoinSet::new());
        for side in 0..2 {
            rates[side] = rate(&mut generators[1], self.turns.duration()).await?;
            let began = Instant::now();
            log_in(channel.clone(), USER, PASSWORD).await?;
            logins[side] = millis(Some(began.elapsed()));
            if side == 0 {
                for _ in 0..self.guessers {
                    let guesser = client::connect(&address, &Tls::default()).await?;
                    (0..GUESSES_PER_CONNECTION).for_each(|_| _ = flood.spawn(guess(guesser.clone())));
                }
            }
        }
        clusters.iter_mut().try_for_each(Cluster::check_alive)?;
        Ok([puts, reads, rates, logins])
    }

    /// Loads the two clusters in alternating slices, and returns the mean rate of each.
    async fn in_turn(&self, generators: &mut [Generator]) -> Result<[f64; 2]> {
        let (slices, mut rates) = (self.turns.duration().div_duration_f64(SLICE).ceil() as usize, [0.0; 2]);
        for side in (0..slices).flat_map(|slice| [slice % 2, 1 - slice % 2]) {
            rates[side] += rate(&mut generators[side], SLICE).await? / slices as f64;
        }
        Ok(rates)
    }

    /// Creates the users, roles and grants, and turns auth on.
    async fn enable(&self, channel: &Channel) -> Result<()> {
        let mut auth = AuthClient::new(channel.clone());
        for name in [ROOT, USER] {
            auth.user_add(AuthUserAddRequest { name: name.into(), password: PASSWORD.into(), ..Default::default() })
                .await?;
        }
        auth.user_grant_role(AuthUserGrantRoleRequest { user: ROOT.into(), role: ROOT.into() }).await?;
        let keys = self.workload.keys.div_ceil(self.grants);
        for grant in 0..self.grants {
            let role = format!("role {}", grant / GRANTS_PER_ROLE);
            if grant % GRANTS_PER_ROLE == 0 {
                auth.role_add(AuthRoleAddRequest { name: role.clone() }).await?;
                auth.user_grant_role(AuthUserGrantRoleRequest { user: USER.into(), role: role.clone() }).await?;
            }
            let (key, range_end) = (load::key(grant * keys).into(), (load::key((grant + 1) * keys - 1) + "+").into());
            let perm = Some(Permission { perm_type: PermissionType::Readwrite.into(), key, range_end });
            auth.role_grant_permission(AuthRoleGrantPermissionRequest { name: role, perm }).await?;
        }
        auth.auth_enable(AuthEnableRequest {}).await?;
        Ok(())
    }
}

async fn log_in(channel: Channel, name: &str, password: &str) -> Result<String> {
    let request = AuthenticateRequest { name: name.into(), password: password.into() };
    Ok(AuthClient::new(channel).authenticate(request).await?.into_inner().token)
}

/// Keeps logging in with a wrong password, until the trial ends and drops this task.
async fn guess(channel: Channel) {
    while log_in(channel.clone(), ROOT, "wrong").await.is_err() {}
}

/// Runs the load and returns the calls per second. Any error ends the experiment, because a denied call is fast and
/// would inflate the rate.
async fn rate(generator: &mut Generator, length: Duration) -> Result<f64> {
    let tally = generator.run(MANY_CLIENTS, length).await?;
    ensure!(tally.errors.is_empty(), "calls failed: {:?}", tally.errors);
    Ok(tally.rate())
}
