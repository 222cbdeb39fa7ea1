//! Backups of raw data, and of their folder's upkeep. Those of transactions are in `transactions/backups.rs`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use bytes::Bytes;
use flotilla_client::{RangeId, Ttl};
use flotilla_tests::{Cluster, Finished, binary, wait_until};
use serde_json::Value;
use tempfile::{TempDir, tempdir};
use tokio::process::{Child, Command};

type Pairs = BTreeMap<Bytes, Bytes>;

pub async fn run(cluster: &Cluster, command: &str, dir: &TempDir) -> Finished {
    cluster.cli(&format!("{command} {} --json", dir.path().display())).await
}

/// The command is killed when this is dropped.
pub fn spawn(cluster: &Cluster, command: &str, dir: &TempDir) -> Child {
    let mut flotilla = Command::new(binary("flotilla"));
    flotilla.arg(command).arg(dir.path()).args(["--endpoint", &cluster.endpoints().join(",")]);
    flotilla.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap()
}

/// Requires a later backup to have taken under a fifth of the first one's bytes, to disk and on the wire.
pub fn assert_far_smaller(later: &Value, first: &Value) {
    for measure in ["copied_bytes", "transferred_bytes"] {
        let [later, first] = [later, first].map(|backup| backup[measure].as_u64().unwrap());
        println!("{measure}: {later} after {first}, or {:.1}%", 100.0 * later as f64 / first as f64);
        assert!(0 < later && later < first / 5);
    }
}

/// Half of it compresses.
pub fn value(bytes: usize) -> Vec<u8> {
    (0..bytes).map(|position| if position < bytes / 2 { fastrand::u8(..) } else { 0 }).collect()
}

fn key(number: usize) -> Bytes {
    format!("key-{number:06}").into()
}

async fn put(cluster: &Cluster, numbers: impl Iterator<Item = usize>, bytes: usize) -> Pairs {
    let pairs: Pairs = numbers.map(|number| (key(number), value(bytes).into())).collect();
    cluster.client().await.batch_put(pairs.clone().into_iter().collect()).await.unwrap();
    pairs
}

async fn delete(cluster: &Cluster, numbers: impl Iterator<Item = usize>, from: &mut Pairs) {
    let keys: Vec<_> = numbers.map(key).collect();
    keys.iter().for_each(|key| drop(from.remove(key)));
    cluster.client().await.batch_delete(keys).await.unwrap();
}

async fn assert_holds(cluster: &Cluster, expected: &Pairs) {
    let found = Pairs::from_iter(cluster.client().await.scan("", "", usize::MAX).await.unwrap());
    assert!(found == *expected, "{} pairs that are not the {} expected", found.len(), expected.len());
}

async fn restored(dir: &TempDir) -> Cluster {
    let cluster = Cluster::start(1).await;
    run(&cluster, "restore", dir).await.succeeded();
    cluster
}

/// Largest first.
fn files(dir: &TempDir) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir.path().join("files")).into_iter().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.sort_by_cached_key(|file| (u64::MAX - fs::metadata(file).map_or(0, |it| it.len()), file.clone()));
    files
}

fn name(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

#[tokio::test]
async fn a_later_backup_copies_only_what_has_changed_however_the_data_is_stored() {
    const KEYS: usize = 40_000;
    let (cluster, dir) = (Cluster::start(1).await, tempdir().unwrap());
    let mut pairs = put(&cluster, 0..KEYS, 256).await;
    let first = run(&cluster, "backup", &dir).await.json();

    pairs.extend(put(&cluster, (0..KEYS).step_by(100), 256).await);
    cluster.cli(&format!("range compact {}", cluster.range_of("key").await.id)).await.succeeded();
    let right = cluster.split(&[key(5_000)]).await[0];
    assert_far_smaller(&run(&cluster, "backup", &dir).await.json(), &first);

    delete(&cluster, (7..KEYS).step_by(200), &mut pairs).await;
    pairs.extend(put(&cluster, KEYS..KEYS + 200, 256).await);
    cluster.admin().merge(RangeId(cluster.range_of("key").await.id), RangeId(right)).await.unwrap();
    assert_far_smaller(&run(&cluster, "backup", &dir).await.json(), &first);

    assert_eq!(run(&cluster, "backup", &dir).await.json()["copied_bytes"], 0);
    assert_holds(&restored(&dir).await, &pairs).await;
}

#[tokio::test]
async fn a_damaged_backup_is_refused_by_name_and_mended_by_the_next() {
    let (cluster, empty, dir) = (Cluster::start(1).await, Cluster::start(1).await, tempdir().unwrap());
    let mut pairs = put(&cluster, 0..600, 20_000).await;
    cluster.cli(&format!("range compact {}", cluster.range_of("key").await.id)).await.succeeded();
    delete(&cluster, (0..600).step_by(50), &mut pairs).await;
    pairs.extend(put(&cluster, 1..3, 10).await);
    run(&cluster, "backup", &dir).await.succeeded();
    let (linked, manifest) = (files(&dir).remove(0), dir.path().join("backup.manifest"));
    let own_files = fs::read_dir(cluster.node(1).dir.join("data")).unwrap();
    let (mut own_files, contents) =
        (own_files.map(|it| fs::read(it.unwrap().path()).ok()), fs::read(&linked).ok());
    assert!(own_files.any(|own| own == contents), "no file has travelled as it is");

    for file in [&linked, &manifest] {
        let whole = fs::read(file).unwrap();
        let mut changed = whole.clone();
        changed[whole.len() / 2] ^= 1;
        for damaged in [&changed[..], &whole[..whole.len() - 1]] {
            fs::write(file, damaged).unwrap();
            run(&empty, "restore", &dir).await.failed_with(name(file));
        }
        fs::write(file, whole).unwrap();
    }
    fs::remove_file(&linked).unwrap();
    run(&empty, "restore", &dir).await.failed_with(&format!("{}\" is missing", name(&linked)));
    assert_holds(&empty, &Pairs::new()).await;

    let mending = spawn(&cluster, "backup", &dir).wait().await.unwrap();
    assert!(mending.success());
    run(&empty, "restore", &dir).await.succeeded();
    assert_holds(&empty, &pairs).await;
    run(&empty, "restore", &dir).await.failed_with("not empty");
    run(&empty, "backup", &dir).await.failed_with("another cluster");
}

#[tokio::test]
async fn an_interrupted_backup_is_none_and_spoils_none() {
    let (cluster, dir) = (Cluster::start(1).await, tempdir().unwrap());
    let interrupt = async || {
        cluster.set("snapshot.rate", "4KiB").await;
        let mut backup = spawn(&cluster, "backup", &dir);
        let is_writing = async || files(&dir).iter().any(|file| name(file).ends_with(".partial"));
        wait_until("the backup is writing", is_writing).await;
        run(&cluster, "backup", &dir).await.failed_with("another backup or restore is using");
        backup.kill().await.unwrap();
        cluster.set("snapshot.rate", "0").await;
        wait_until("the node has let go", async || cluster.node(1).snapshot_folders().is_empty()).await;
    };
    let old = put(&cluster, 0..1000, 1000).await;
    interrupt().await;
    run(&cluster, "restore", &dir).await.failed_with("no whole backup");
    run(&cluster, "backup", &dir).await.succeeded();
    let old_files = files(&dir);

    let new = put(&cluster, 0..1000, 1000).await;
    interrupt().await;
    assert_holds(&restored(&dir).await, &old).await;

    // The first finds that the old files are dead weight, and the second does without them.
    run(&cluster, "backup", &dir).await.succeeded();
    assert_eq!(run(&cluster, "backup", &dir).await.json()["files"], files(&dir).len());
    assert!(!old_files.iter().any(|file| file.exists()));
    assert_holds(&restored(&dir).await, &new).await;
}

#[tokio::test]
async fn an_interrupted_restore_serves_nobody_until_it_is_repeated() {
    let (source, mut target) = (Cluster::start(1).await, Cluster::start(2).await);
    let other = tempdir().unwrap();
    let (mut pairs, hour) = (put(&source, 0..2000, 1000).await, Duration::from_secs(3600));
    run(&source, "backup", &other).await.succeeded();
    source.client().await.put_with_ttl("brief", "v", hour).await.unwrap();
    pairs.insert("brief".into(), "v".into());
    source.split(&["c"]).await;
    let dir = tempdir().unwrap();
    run(&source, "backup", &dir).await.succeeded();

    target.transfer_leader(target.split(&[key(100)]).await[0], 2).await;
    target.set("snapshot.rate", "4KiB").await;
    let mut restore = spawn(&target, "restore", &dir);
    let wal = target.node(1).dir.join("wal");
    let has_logged =
        |file: fs::DirEntry| fs::read(file.path()).is_ok_and(|log| log.windows(5).any(|it| it == b"brief"));
    wait_until("the small part is restored", async || fs::read_dir(&wal).unwrap().flatten().any(has_logged))
        .await;
    restore.kill().await.unwrap();
    target.kill_all().await;
    target.restart_all().await;
    target.set("snapshot.rate", "0").await;
    let status = target.admin().status().await.unwrap();
    assert!(!status.healthy && status.remarks[0].contains("partly restored"), "{status:?}");
    assert!(target.node(1).http_get("/health/ready").await.1.contains("partly restored"));
    target.cli("get brief").await.failed_with("partly restored");
    target.cli("put k v").await.failed_with("partly restored");
    run(&target, "backup", &tempdir().unwrap()).await.failed_with("partly restored");
    run(&target, "restore", &other).await.failed_with("from another backup");

    assert_eq!(run(&target, "restore", &dir).await.json()["keys"], pairs.len());
    assert_holds(&target, &pairs).await;
    let ttl = target.client().await.ttl("brief").await.unwrap();
    assert!(matches!(ttl, Some(Ttl::Remaining(left)) if left <= hour), "{ttl:?}");
    wait_until("the cluster is healthy", async || target.admin().status().await.unwrap().healthy).await;
}

#[tokio::test]
async fn a_backup_whose_node_fails_does_not_go_on_in_another_cluster() {
    let (mut ours, other, dir) = (Cluster::start(1).await, Cluster::start(1).await, tempdir().unwrap());
    let pairs = put(&ours, 0..1000, 1000).await;
    put(&other, 0..10, 10).await;
    ours.set("snapshot.rate", "4KiB").await;
    let line = format!(
        "backup {} --endpoint {},{}",
        dir.path().display(),
        ours.node(1).address,
        other.node(1).address
    );
    let outage = async {
        wait_until("the backup is writing", async || !files(&dir).is_empty()).await;
        ours.node_mut(1).kill().await;
        ours.restart_all().await;
        ours.set("snapshot.rate", "0").await;
    };
    tokio::join!(flotilla_tests::run("flotilla", &line), outage).0.succeeded();
    assert_holds(&restored(&dir).await, &pairs).await;
}

#[tokio::test]
async fn busy_ranges_share_a_checkpoint_and_a_slow_copy_does_not_keep_it() {
    const RANGES: usize = 5;
    let (cluster, dir) = (Cluster::start(1).await, tempdir().unwrap());
    cluster.split(&(1..RANGES).map(|range| key(range * 1000)).collect::<Vec<_>>()).await;
    let mut pairs = put(&cluster, 0..RANGES * 1000, 12_000).await;
    for range in cluster.admin().ranges().await.unwrap() {
        cluster.admin().compact_range(RangeId(range.id), |_| {}).await.unwrap();
    }
    let (node, client, started) = (cluster.node(1), cluster.client().await, Instant::now());
    pairs.extend(put(&cluster, (0..RANGES * 1000).step_by(1000), 10).await);
    // Each range's log grows, and its data stays the same.
    let keep_writing = async {
        for number in (0..RANGES * 1000).step_by(1000).cycle() {
            client.put(key(number), pairs[&key(number)].clone()).await.unwrap();
        }
    };
    let backup = async {
        cluster.set("snapshot.rate", "64KiB").await;
        let mut backup = spawn(&cluster, "backup", &dir);
        wait_until("four ranges are copied, and no checkpoint is kept", async || {
            let folders = node.snapshot_folders();
            folders.len() == 4 && folders.iter().all(|name| name.starts_with("out"))
        })
        .await;
        let taken = node.metric("flotilla_snapshot_checkpoints_total").await;
        assert!((1..=1 + started.elapsed().as_secs() / 30).contains(&taken), "{taken} checkpoints");
        cluster.set("snapshot.rate", "0").await;
        assert!(backup.wait().await.unwrap().success());
    };
    tokio::select! {
        () = keep_writing => unreachable!("it never ends"),
        () = backup => {}
    }
    assert_holds(&restored(&dir).await, &pairs).await;
}

#[tokio::test]
async fn a_deep_stack_of_layers_is_copied_afresh() {
    let (cluster, dir) = (Cluster::start(1).await, tempdir().unwrap());
    let (mut pairs, mut counts) = (put(&cluster, 0..1000, 10).await, Vec::new());
    for round in 0..33 {
        pairs.extend(put(&cluster, round..=round, 20).await);
        counts.push(run(&cluster, "backup", &dir).await.json()["files"].as_u64().unwrap());
        if round == 31 {
            assert_holds(&restored(&dir).await, &pairs).await;
        }
    }
    assert_eq!(counts, (1..=32).chain([1]).collect::<Vec<_>>());
    assert_holds(&restored(&dir).await, &pairs).await;
}
