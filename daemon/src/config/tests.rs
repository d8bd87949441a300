//! Tests of parsing config files, in each supported encoding, and of the error messages for invalid files.

use std::time::Duration;

use protocol::{Mode, Profile, RoundEntries};

use super::*;

const SAMPLE: &str = r#"name = "évora"
cluster = "4f1c9a7e2b6d8035"
data_dir = "data"

[listen]
client = "[::1]"

[tls]
ca = "ca.pem"
cert = "member.pem"
key = "/keys/member-key.pem"

[replication]
profile = "WAN"

[[peers]]
name = "évora"
address = "db1.example.net:7000"
zone = "alentejo"

[[peers]]
name = "n2"
address = "10.0.0.2"
"#;

/// Parses a config and drops its text, so that configs with the same settings are equal however they are formatted.
fn parse(bytes: impl AsRef<[u8]>) -> Result<Config, Error> {
    let config = Config::parse(Path::new("site/epiraft.toml"), bytes.as_ref())?;
    Ok(Config { text: String::new(), ..config })
}

#[test]
fn what_is_left_out_follows_from_the_rest() {
    let config = parse(SAMPLE).unwrap();
    let Listen { peer, client, metrics } = &config.listen;
    let addresses = [peer.to_string(), client.to_string(), metrics.to_string(), config.peers[1].address.clone()];
    assert_eq!(addresses, ["db1.example.net:7000", "[::1]:2379", "db1.example.net:2381", "10.0.0.2:2380"]);
    assert_eq!(config.cluster, 0x4f1c_9a7e_2b6d_8035);
    assert_eq!(config.memory, MemoryBudget::available().unwrap());
    assert_eq!(config.settings, config.memory.settings(Settings::new(Mode::default(), Profile::Wan), None));
    let paths = [&config.data_dir, &config.tls.ca, &config.tls.key];
    assert_eq!(paths, ["site/data", "site/ca.pem", "/keys/member-key.pem"].map(Path::new));
}

#[test]
fn a_written_election_timeout_turns_fast_failover_off_unless_the_file_says_otherwise() {
    for (lines, expected) in [
        ("", true),
        ("fast_failover = false", false),
        ("election_timeout = '1s'", false),
        ("election_timeout = '5s'\nfast_failover = true", true),
    ] {
        let settings = parse(SAMPLE.replace(r#"profile = "WAN""#, lines)).unwrap().settings;
        assert_eq!(settings.fast_failover, expected, "{lines}");
    }
}

#[test]
fn every_setting_can_be_set() {
    let lines = r#"mode = "Raft"
        fanout = 2
        pipeline = 3
        heartbeat = "250ms"
        election_timeout = "1.5s"
        round_interval = "2500us"
        link_timeout = "3 s"
        request_timeout = "1m"
        max_batch_entries = 1
        round_entries = "uncommitted"
        max_pending_requests = "9"
        max_pending_bytes = "1.5GiB""#;
    let expected = Settings {
        mode: Mode::Raft,
        fanout: 2,
        pipeline: 3,
        heartbeat: Duration::from_millis(250),
        election_timeout: Duration::from_millis(1500),
        fast_failover: false,
        round_interval: Duration::from_micros(2500),
        link_timeout: Duration::from_secs(3),
        request_timeout: Duration::from_secs(60),
        max_batch_entries: 1,
        round_entries: RoundEntries::Uncommitted,
        max_pending_requests: 9,
        max_pending_bytes: 3 << 29,
        snapshot_after_bytes: 16 << 20,
        scale_snapshot_interval: true,
        max_log_bytes: 64 << 20,
    };
    let text = SAMPLE.replace(r#"profile = "WAN""#, lines) + "\n[limits]\nmemory_bytes = '512MiB'";
    assert_eq!(parse(text).unwrap().settings, expected);
}

#[test]
fn the_parts_of_a_member_fit_into_its_memory_budget() {
    let within = |budget: &str| parse(format!("{SAMPLE}\n[limits]\nmemory_bytes = '{budget}'"));
    for budget in ["128MiB", "512MiB", "2GiB", "64GiB"] {
        let Config { memory, store, settings, limits, .. } = within(budget).unwrap();
        let others = store.cache_bytes
            + settings.max_log_bytes / 2 * 3
            + settings.max_pending_bytes
            + limits.arriving_bytes
            + limits.answer_bytes;
        assert!(store.index_bytes + others as u64 <= memory.0 / 4 * 3, "{budget}");
    }
    assert!(within("1MiB").unwrap_err().to_string().contains("too low"));
}

#[test]
fn a_priority_is_a_number_or_never() {
    for (value, expected) in [("1", 1), ("255", 255), ("'7'", 7), ("'Never'", 0), ("0", 0)] {
        let peers = parse(format!("{SAMPLE}priority = {value}")).unwrap().peers;
        assert_eq!([peers[0].priority, peers[1].priority], [Priority(100), Priority(expected)], "{value}");
    }
}

#[test]
fn storage_can_be_set() {
    let storage = |lines: &str| parse(format!("{SAMPLE}\n[storage]\n{lines}"));
    let set = storage("auto_compaction = 50\nmax_history_bytes = '1KiB'\nsnapshot_after_bytes = '1MiB'").unwrap();
    assert_eq!(
        set.retention,
        Retention {
            revisions: Some(50),
            bytes: 1024,
            age: Duration::ZERO,
            recent_bytes: 1024,
            recent_bytes_in_memory: 1024
        }
    );
    let window =
        |lines| storage(lines).map(|config| (config.retention.revisions, config.retention.age.as_secs())).unwrap();
    assert_eq!([window(""), window("auto_compaction = '2h'")], [(Some(100_000), 1800), (Some(0), 7200)]);
    assert_eq!((set.settings.snapshot_after_bytes, set.settings.scale_snapshot_interval), (1 << 20, false));
    assert_eq!(storage("auto_compaction = 'Off'").unwrap().retention.revisions, None);
    assert!(storage("auto_compaction = 0").is_err() && storage("snapshot_after_bytes = 1").is_err());
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    let windows = SAMPLE.replace('\n', "\r\n");
    for text in [format!("\u{feff}{windows}"), windows, SAMPLE.replace('\n', "\r"), SAMPLE.replace('é', "e\u{301}")] {
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        for bytes in [text.as_bytes(), &utf16(u16::to_le_bytes), &utf16(u16::to_be_bytes)] {
            assert_eq!(parse(bytes).unwrap(), parse(SAMPLE).unwrap());
        }
    }
    let latin1: Vec<u8> = SAMPLE.chars().map(|letter| letter as u8).collect();
    assert!(parse(latin1).unwrap_err().to_string().contains("line 1: this is not UTF-8"));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let profile = r#"profile = "WAN""#;
    for (right, wrong, expected) in [
        ("data_dir", "datadir", "line 3: unknown field `datadir`"),
        ("zone", "region", "line 19: unknown field `region`"),
        ("data_dir", "heartbeat", "line 3: unknown field `heartbeat` here; it belongs under [replication]"),
        (profile, "joining = true", "line 14: unknown field `joining` here; it belongs at the top of the file"),
        ("data_dir", "cluster", "line 3: duplicate key `cluster`"),
        ("cluster =", "# cluster =", "epiraft.toml: missing field `cluster`"),
        ("4f1c", "4f1", "line 2: \"4f19a7e2b6d8035\" is not a cluster id"),
        ("\"évora\"\ncluster", "\"n3\"\ncluster", "line 1: no [[peers]] row is named `n3`"),
        ("\"n2\"", "\"Évora\"", "line 21: the member `Évora` is listed twice"),
        ("\"n2\"", "\"../n2\"", "line 22: \"../n2\" cannot name a member"),
        ("10.0.0.2", "DB1.example.net:7000", "line 21: `évora` and `n2` have the same address"),
        ("10.0.0.2", "0.0.0.0", "line 23: other members cannot reach 0.0.0.0"),
        ("[::1]", "http://[::1]", "line 6: `http://[::1]` is not an address"),
        (profile, r#"mode = "paxos""#, "line 14: `paxos` is not one of: raft, "),
        (profile, "heartbeat = 100", "line 14: 100 is not a duration"),
        (profile, r#"heartbeat = "1,5s""#, "line 14: \"1,5s\" is not a duration"),
        (profile, r#"max_pending_bytes = "lots""#, "line 14: \"lots\" is not a size"),
        (profile, "fanout = -1", "line 14: -1 is not a count"),
        (profile, "pipeline = 0", "line 14: `pipeline` must be between 1 and 64"),
        (profile, "pipeline = 65", "line 14: `pipeline` must be between 1 and 64"),
        (r#"zone = "alentejo""#, "priority = 256", "line 19: `256` is not a priority"),
        (r#"zone = "alentejo""#, "priority = -1", "line 19: `-1` is not a priority"),
        (r#"zone = "alentejo""#, r#"priority = "high""#, "line 19: `high` is not a priority"),
        ("\naddress", "\npriority = 'never'\naddress", "line 18: every member has priority `never`"),
        (profile, "fanout = 0", "line 14: `fanout` must be at least 1"),
        (profile, r#"heartbeat = "1m""#, "line 13: `election_timeout` must be at least 4 times `heartbeat`"),
    ] {
        let complaint = parse(SAMPLE.replace(right, wrong)).unwrap_err().to_string();
        assert!(complaint.contains(expected), "{wrong}: {complaint}");
    }
}

#[test]
fn a_pasted_character_is_named_wherever_it_breaks_the_file() {
    let characters = [
        ('\u{a0}', "a no-break space (U+00A0)"),
        ('\u{200b}', "a zero-width space (U+200B)"),
        ('\u{3000}', "a typographic space (U+3000)"),
        ('\u{200e}', "an invisible direction mark (U+200E)"),
        ('”', "a curly quote (U+201D)"),
        ('–', "a typographic dash (U+2013)"),
    ];
    for (character, name) in characters {
        // Inside a quoted string these characters may be valid, so they are inserted only outside strings.
        let outside =
            SAMPLE.char_indices().filter(|(offset, _)| SAMPLE[..*offset].matches('"').count().is_multiple_of(2));
        for (offset, _) in outside {
            let (before, after) = SAMPLE.split_at(offset);
            let complaint = parse(format!("{before}{character}{after}")).unwrap_err().to_string();
            let line = format!("line {}: column ", file::line_at(SAMPLE.as_bytes(), offset));
            assert!(complaint.contains(&line) && complaint.contains(name), "before {after:?}: {complaint}");
        }
    }
    let complaint = parse(SAMPLE.replace("10.0.0.2", "10.0.0.2\u{200b}")).unwrap_err().to_string();
    assert!(complaint.contains("line 23: column 20 holds a zero-width space"), "{complaint}");
    let complaint = parse(SAMPLE.replace(r#""WAN""#, "7 # “far”")).unwrap_err().to_string();
    assert!(!complaint.contains("curly"), "{complaint}");
}

#[test]
fn clients_need_certificates_beyond_loopback_unless_the_file_says_otherwise() {
    for (line, on_loopback, elsewhere) in
        [("", false, true), ("insecure_clients = true", false, false), ("insecure_clients = false", true, true)]
    {
        let config = parse(SAMPLE.replace("[tls]", &format!("[tls]\n{line}"))).unwrap();
        let needed = ["127.0.0.1", "::1", "10.0.0.1", "0.0.0.0"];
        let needed = needed.map(|ip| config.clients_use_tls(ip.parse().unwrap()));
        assert_eq!(needed, [on_loopback, on_loopback, elsewhere, elsewhere], "{line}");
    }
}

#[test]
fn the_tls_tables_are_checked_and_a_mistake_is_blamed_on_its_line() {
    let with = |lines: &str| parse(SAMPLE.replace("[replication]", &format!("{lines}\n[replication]")));
    let config = with("[tls.client]\ncertificates = ' None'\nca = 'clients.pem'").unwrap();
    assert!(config.clients_use_tls("127.0.0.1".parse().unwrap()));
    assert_eq!(config.tls.client_certificates(), net::ClientCertificates::None);
    assert_eq!(config.tls.client.unwrap().ca.unwrap(), Path::new("site/clients.pem"));
    for (lines, complaint) in [
        ("insecure_clients = true\n[tls.client]", "line 13: `insecure_clients = true` turns"),
        ("[tls.client]\ncertificates = false", r#"line 14: `certificates` is "required", "optional" or "none""#),
        ("[tls.metrics]\nkey = 'k.pem'", "line 14: `cert` and `key` go together"),
        ("[tls.members]\nn2 = '*.example.net'", r#"line 14: "*.example.net" is a wildcard"#),
        ("[tls.members]\nn2 = 'db2:2380'", "line 14: \"db2:2380\" is not a DNS name"),
        ("[tls.members]\nn2 = 'db'\nn3 = ['DB.']", r#"line 15: "DB." is given to both `n2` and `n3`"#),
        ("[tls.members]\nn2.east = 'db'", "needs quotes if it has a dot"),
    ] {
        let found = with(lines).unwrap_err().to_string();
        assert!(found.contains(complaint), "{found}");
    }
}

#[test]
fn limits_can_be_set_within_their_bounds() {
    let with = |lines: &str| parse(format!("{SAMPLE}[limits]\n{lines}"));
    let lines = r#"max_request_bytes = "2KiB"
        max_txn_operations = 2
        max_txn_nesting = 3
        max_watches = 4
        max_streams = 5
        max_connections = 6
        client_threads = 9
        max_answer_bytes = "10MiB"
        quota_bytes = "7GiB"
        watch_progress_interval = "8s""#;
    let expected = Limits {
        request_bytes: 2048,
        txn_operations: 2,
        txn_nesting: 3,
        watches: 4,
        streams: 5,
        connections: 6,
        threads: 9,
        answer_bytes: 10 << 20,
        arriving_bytes: MemoryBudget::new(None).limits().arriving_bytes,
        quota_bytes: 7 << 30,
        watch_progress_interval: Duration::from_secs(8),
    };
    assert_eq!(with(lines).unwrap().limits, expected);
    for (line, complaint) in [
        ("client_threads = 0", "the least is 1"),
        ("max_answer_bytes = 4096", "the least is 1048576"),
        ("max_watches = 0", "the least is 1"),
        ("max_txn_nesting = 33", "the most is 32"),
        ("watch_progress_interval = '0s'", "from 100ms"),
    ] {
        assert!(with(line).unwrap_err().to_string().contains(complaint), "{line}");
    }
}
