//! Runs a test in its own network and mount namespaces, where it can break the network with nftables and tc, and mount
//! small or faulty disks.

use std::fs;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::NamedTempFile;

use crate::harness::{CLIENT_PORT, Cluster, finish, succeeds};
use crate::tool;

/// The environment variable that marks the re-executed test. It holds the ids of the parent's namespaces.
const OUTSIDE: &str = "EPIRAFT_TEST_OUTSIDE";

/// Proof that the test runs inside its own namespaces, so that no firewall rule or mount can affect the machine.
pub struct Namespace(());

/// Runs `test` in new network and mount namespaces. Entering namespaces in-process would need unsafe code, so this
/// re-executes the calling test under `unshare`. The namespaces disappear when their last process exits.
pub fn isolated(test: impl AsyncFnOnce(Namespace)) {
    let here = ["net", "mnt"].map(|kind| fs::read_link(format!("/proc/self/ns/{kind}")).unwrap().display().to_string());
    if let Ok(outside) = std::env::var(OUTSIDE) {
        assert!(here.iter().all(|id| outside.contains(&id[..4]) && !outside.contains(id)), "{OUTSIDE} is set by hand");
        return tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            // Loopback would otherwise carry a batch of datagrams as one packet, past the MTU and the rules.
            succeeds(tool("ip").args(["link", "set", "lo", "up", "gso_max_segs", "1"])).await;
            test(Namespace(())).await;
        });
    }
    // Derive the test's name from the closure's type name, which contains the enclosing function. If that guess is
    // wrong, no test runs, and the check for "1 passed" fails.
    let path = std::any::type_name_of_val(&test);
    let name = path.split_once("::").unwrap().1.trim_end_matches("::{{closure}}");
    let mut unshare = Command::new("unshare");
    unshare.args(["--net", "--mount"]).arg(std::env::current_exe().unwrap()).args(["--exact", name, "--nocapture"]);
    let output = unshare.env(OUTSIDE, here.join(" ")).output().expect("cannot run unshare");
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    eprintln!("{printed}");
    assert!(output.status.success() && printed.contains(" 1 passed"), "{name} failed inside its namespaces");
}

/// A frozen file system. Dropping it thaws the file system, even if the test fails, because a process that is blocked
/// on it cannot be killed.
pub struct Frozen(PathBuf);

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = tool("fsfreeze").arg("--unfreeze").arg(&self.0).status();
    }
}

/// Whether a limit applies to the datagrams that a member sends (`Up`) or receives (`Down`).
#[derive(Clone, Copy)]
pub enum Direction {
    Up,
    Down,
}

impl Namespace {
    /// Limits one member's traffic with its peers, behind a queue of a tenth of a second. Clients are not affected.
    pub async fn limit_bandwidth(&self, cluster: &Cluster, member: usize, direction: Direction, megabits: u32) {
        let (host, end) = (cluster.subnet.host(member), if matches!(direction, Direction::Up) { "src" } else { "dst" });
        let script = format!(
            "qdisc add dev lo root handle 1: htb
             class add dev lo parent 1: classid 1:1 htb rate {megabits}mbit burst 64k cburst 64k quantum 1500
             qdisc add dev lo parent 1:1 handle 2: bfifo limit {}
             filter add dev lo parent 1: protocol ip u32 match ip {end} {host} match ip protocol 17 0xff flowid 1:1\n",
            megabits * 12_500
        );
        assert_eq!(finish(tool("tc").args(["-batch", "-"]), &script).await, (Some(0), String::new()));
    }

    /// Returns how many bytes have passed through the bandwidth limit.
    pub async fn shaped_bytes(&self) -> u64 {
        let class = succeeds(tool("tc").args(["-statistics", "class", "show", "dev", "lo", "classid", "1:1"])).await;
        class.split("Sent ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok()).expect(&class)
    }

    /// Replaces the firewall rules, so that a datagram between members arrives only if `passes(from, to)`. Clients are
    /// not affected.
    pub async fn allow_only(&self, cluster: &Cluster, passes: impl Fn(usize, usize) -> bool) {
        let pairs = cluster.all().flat_map(|from| cluster.all_but(from).into_iter().map(move |to| (from, to)));
        let host = |member| cluster.subnet.host(member);
        let cuts = pairs.filter(|&(from, to)| !passes(from, to));
        self.drop_datagrams(cuts.map(|(from, to)| format!("ip saddr {} ip daddr {}", host(from), host(to)))).await;
    }

    pub async fn heal(&self) {
        self.drop_datagrams([]).await;
    }

    /// Lowers the MTU of loopback, and drops a share of all datagrams at random.
    pub async fn limit_mtu_and_drop(&self, mtu: u32, loss_percent: u32) {
        succeeds(tool("ip").args(["link", "set", "lo", "mtu", &mtu.to_string()])).await;
        self.drop_datagrams([format!("numgen random mod 100 < {loss_percent}")]).await;
    }

    /// How many datagrams the present rules have dropped.
    pub async fn dropped(&self) -> u64 {
        let rules = succeeds(tool("nft").args(["list", "ruleset"])).await;
        rules
            .split("counter packets ")
            .skip(1)
            .map(|rest| rest.split(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }

    /// Drops every packet to and from the client port, in place of any earlier rules.
    pub async fn cut_clients_off(&self) {
        self.drop_packets(["sport", "dport"].map(|end| format!("tcp {end} {CLIENT_PORT}"))).await;
    }

    async fn drop_datagrams(&self, matches: impl IntoIterator<Item = String>) {
        self.drop_packets(matches.into_iter().map(|rule| format!("meta l4proto udp {rule}"))).await;
    }

    /// Replaces the firewall rules atomically. Packets are dropped on arrival, so the sender gets no error.
    async fn drop_packets(&self, matches: impl IntoIterator<Item = String>) {
        let rules: String = matches.into_iter().map(|rule| format!("{rule} counter drop\n")).collect();
        let chain = format!("chain input {{\ntype filter hook input priority 0\n{rules}}}");
        let script = format!("flush ruleset\ntable inet faults {{\n{chain}\n}}\n");
        assert_eq!(finish(tool("nft").args(["-f", "-"]), &script).await, (Some(0), String::new()));
    }

    /// Mounts a tmpfs of the given size at `folder`.
    pub async fn small_disk(&self, folder: &Path, mebibytes: u32) {
        fs::create_dir_all(folder).unwrap();
        succeeds(tool("mount").args(["-t", "tmpfs", "-o", &format!("size={mebibytes}m"), "tmpfs"]).arg(folder)).await;
    }

    /// Mounts a new ext4 file system at `folder`, backed by the sparse file `image`. It has no journal, so a failed
    /// write harms only its own file.
    pub async fn ext4_disk(&self, image: &Path, folder: &Path) {
        succeeds(tool("mkfs.ext4").args(["-q", "-b", "4096", "-O", "^has_journal"]).arg(image).arg("24M")).await;
        fs::create_dir_all(folder).unwrap();
        self.mount_image(image, folder).await;
    }

    /// The loop device is freed when the folder is unmounted, or when the namespace ends.
    pub async fn mount_image(&self, image: &Path, folder: &Path) {
        succeeds(tool("mount").args(["-o", "loop"]).arg(image).arg(folder)).await;
    }

    /// Blocks every write to the disk at `folder`, until the result is dropped.
    pub async fn freeze(&self, folder: &Path) -> Frozen {
        // If `folder` were not a mount point, `fsfreeze` would freeze the machine's own disk.
        succeeds(tool("mountpoint").arg(folder)).await;
        succeeds(tool("fsfreeze").arg("--freeze").arg(folder)).await;
        Frozen(folder.to_owned())
    }

    pub async fn make_read_only(&self, folder: &Path) {
        succeeds(tool("mount").args(["--bind", "-o", "ro"]).arg(folder).arg(folder)).await;
    }

    pub async fn unmount(&self, folder: &Path) {
        succeeds(tool("umount").arg(folder)).await;
    }

    /// Points the resolver at a name server that never answers, until the result is dropped.
    pub async fn silent_name_server(&self) -> (UdpSocket, NamedTempFile) {
        let file = NamedTempFile::new().unwrap();
        fs::write(file.path(), "nameserver 127.0.0.1\noptions timeout:30 attempts:2\n").unwrap();
        succeeds(tool("mount").arg("--bind").arg(file.path()).arg("/etc/resolv.conf")).await;
        (UdpSocket::bind("127.0.0.1:53").unwrap(), file)
    }

    /// Mounts a temporary file over `/etc/hosts`, and returns it.
    pub async fn hosts_file(&self) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        succeeds(tool("mount").arg("--bind").arg(file.path()).arg("/etc/hosts")).await;
        file
    }
}
