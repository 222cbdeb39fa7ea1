//! Nodes' folders and backups that earlier builds have left, one for each format, which this build must open whole.
//!
//! What `fill` writes and `assert_is_whole` expects is in every one of them. Whatever is added to
//! them later must be expected only from the format that first has it.

mod moves;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use flotilla_client::{RangeId, Table, Ttl};
use flotilla_proto::tikv::kvrpcpb::{BatchRollbackRequest, Mutation, Op, PessimisticLockRequest};
use flotilla_tests::{Cluster, Node, PATIENCE, require, wait_for};
use tempfile::{TempDir, tempdir};
use tikv_client::{Config, RawClient, Timestamp, TimestampExt};

use crate::backups::run;
use crate::transactions::{bare, connect, contents, optimistic, put, split};

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// A raw key whose value is a timestamp from between two transactions.
const EARLIER: &str = "earlier";

/// Pessimistic locks of so many milliseconds outlive the project.
const FOR_EVER: u64 = 1 << 45;
const AS_ROOT: [&str; 4] = ["-c", "--owner=0", "--group=0", "--numeric-owner"];

fn archive(kind: &str, format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("formats/{kind}-{format}.tar.gz"))
}

fn unpack(folder: &Path, kind: &str, format: u32) {
    assert!(archive(kind, format).exists(), "no {kind} of format {format} is stored; see CONTRIBUTING.md");
    fs::create_dir_all(folder).unwrap();
    tar(folder, &archive(kind, format), &["-x"]);
}

/// One that exists stays as it is.
fn store(folder: &Path, kind: &str, format: u32) {
    if !archive(kind, format).exists() {
        let arguments = [&AS_ROOT[..], &["--exclude=RESERVE", "--exclude=LOG*", "."]].concat();
        tar(folder, &archive(kind, format), &arguments);
    }
}

fn format_of_backup(dir: &TempDir) -> u32 {
    let manifest = fs::read(dir.path().join("backup.manifest")).unwrap();
    let text = String::from_utf8_lossy(&manifest);
    text.lines().next().unwrap().trim_start_matches("flotilla backup ").parse().unwrap()
}

fn format_of(node: &Node) -> u32 {
    let text = fs::read_to_string(node.dir.join("FORMAT")).unwrap();
    text.trim().trim_start_matches("flotilla ").parse().unwrap()
}

fn tar(folder: &Path, archive: &Path, arguments: &[&str]) {
    let status = Command::new("tar").arg("-C").arg(folder).arg("-zf").arg(archive).args(arguments).status();
    assert!(status.unwrap().success(), "tar failed on {}", archive.display());
}

#[tokio::test]
async fn a_stored_folder_of_every_format_opens_whole() {
    let newest = format_of(Cluster::start(1).await.node(1));
    for format in 1..=newest {
        let mut cluster = Cluster::planned(1);
        let node = cluster.node(1);
        unpack(&node.dir, "folder", format);
        assert_eq!(format_of(node), format);
        // The second time, it is as this build has left it.
        for _ in 0..2 {
            cluster.restart_all().await;
            assert_is_whole(&cluster).await;
            cluster.client().await.put("~new", "is writable").await.unwrap();
            cluster.node_mut(1).stop().await;
        }
    }
}

#[tokio::test]
async fn a_stored_backup_of_every_format_restores_whole() {
    let fresh = tempdir().unwrap();
    run(&Cluster::start(1).await, "backup", &fresh).await.succeeded();
    for format in 1..=format_of_backup(&fresh) {
        let (cluster, dir) = (Cluster::start(1).await, tempdir().unwrap());
        unpack(dir.path(), "backup", format);
        assert_eq!(format_of_backup(&dir), format);
        run(&cluster, "restore", &dir).await.succeeded();
        assert_has_the_data(&cluster).await;
    }
}

#[tokio::test]
#[ignore = "it writes into the checkout"]
async fn store_the_formats_that_are_new() {
    let (mut cluster, backup) = (Cluster::start(1).await, tempdir().unwrap());
    fill(&cluster, &backup).await;
    cluster.kill_all().await;
    store(&cluster.node(1).dir, "folder", format_of(cluster.node(1)));
    cluster.restart_all().await;
    run(&cluster, "backup", &backup).await.succeeded();
    store(backup.path(), "backup", format_of_backup(&backup));
}

fn numbered(prefix: &str) -> impl Iterator<Item = (Bytes, Bytes)> {
    (0..50).map(move |number| (format!("{prefix}{number:02}").into(), format!("value {number}").into()))
}

async fn shop(cluster: &Cluster) -> RawClient {
    let config = Config::default().with_timeout(PATIENCE).with_keyspace("shop");
    RawClient::new_with_config(cluster.endpoints(), config).await.unwrap()
}

/// It takes a backup on the way, for a later one to add a layer to.
async fn fill(cluster: &Cluster, backup: &TempDir) {
    let (admin, raw, txn) = (cluster.admin(), cluster.client().await, connect(cluster).await);
    for (name, value) in [("snapshot.rate", "7MiB"), ("log.max_entries", "10")] {
        cluster.set(name, value).await;
    }
    admin.create_keyspace("shop").await.unwrap();
    let (shop, pieces) = (shop(cluster).await, cluster.split(&["g", "m", "t"]).await);
    // This leaves the tombstone of a replica.
    admin.merge(RangeId(pieces[1]), RangeId(pieces[2])).await.unwrap();
    split(cluster, &["m"]).await;

    // What only RocksDB's files hold.
    for (key, value) in
        numbered("flushed-").chain([("gone".into(), "soon".into()), ("over".into(), "old".into())])
    {
        raw.put(key, value).await.unwrap();
    }
    raw.put_with_ttl("lasting", "long", CENTURY).await.unwrap();
    raw.put_with_ttl("brief", "short", Duration::from_secs(1)).await.unwrap();
    shop.put("flushed".to_owned(), "in a keyspace").await.unwrap();
    assert!(txn.gc(txn.current_timestamp().await.unwrap()).await.unwrap());
    put(&txn, &[("apple", "old"), ("pear", "old"), ("plum", "old")]).await;
    raw.put(EARLIER, bare::now(&txn).await.to_string()).await.unwrap();
    cluster.node(1).wait_for_metric("flotilla_log_entries_compacted_total", |dropped| dropped > 0).await;
    cluster.set("log.max_entries", "100000").await;
    wait_for("a key expires", async || require(raw.get("brief").await?, Option::is_none)).await;
    for range in admin.ranges().await.unwrap() {
        admin.compact_range(RangeId(range.id), |_| {}).await.unwrap();
    }

    run(cluster, "backup", backup).await.succeeded();

    // What only the log holds.
    let newest_file = cluster.node(1).newest_data_file();
    cluster.split(&["w"]).await;
    raw.batch_put(numbered("written-").collect()).await.unwrap();
    raw.put(&b"\x00\xff"[..], &b"\xff\x00"[..]).await.unwrap();
    raw.put("over", "new").await.unwrap();
    raw.put_with_ttl("young", "long", CENTURY).await.unwrap();
    raw.delete("gone").await.unwrap();
    shop.put("logged".to_owned(), "in a keyspace").await.unwrap();
    let mut change = txn.begin_with_options(optimistic()).await.unwrap();
    change.put("apple".to_owned(), "changed").await.unwrap();
    change.delete("plum".to_owned()).await.unwrap();
    change.commit().await.unwrap();
    // A transaction that has been rolled back on one key, and holds a pessimistic lock on another.
    let start_version = earlier(&raw.get(EARLIER).await.unwrap().unwrap());
    let rollback = BatchRollbackRequest { start_version, keys: vec!["undone".into()], context: None };
    assert_eq!(bare::send(cluster, "undone", rollback).await.key_error, None);
    let lock = PessimisticLockRequest {
        mutations: vec![Mutation {
            key: "taken".into(),
            op: Op::PessimisticLock.into(),
            ..Mutation::default()
        }],
        primary_lock: "taken".into(),
        start_version,
        for_update_ts: start_version,
        lock_ttl: FOR_EVER,
        ..Default::default()
    };
    assert_eq!(bare::send(cluster, "taken", lock).await.errors, []);
    // Two transactions whose clients died: one after its commit point, and one before it.
    for (keys, is_committed) in [(["cherry", "quince"], true), (["date", "pear"], false)] {
        let start = bare::now(&txn).await;
        for key in keys {
            bare::send(cluster, key, bare::prewrite(&[key], keys[0], start)).await;
        }
        if is_committed {
            bare::send(cluster, keys[0], bare::commit(keys[0], start, bare::now(&txn).await)).await;
        }
    }
    assert_eq!(cluster.node(1).newest_data_file(), newest_file, "a flush came in between; try again");
}

fn earlier(value: &[u8]) -> u64 {
    str::from_utf8(value).unwrap().parse().unwrap()
}

async fn assert_is_whole(cluster: &Cluster) {
    let (admin, raw, txn) = (cluster.admin(), cluster.client().await, connect(cluster).await);
    let ranges = admin.ranges().await.unwrap();
    let starts =
        |table| ranges.iter().filter(move |range| range.table() == table).map(|range| &range.start[..]);
    assert_eq!(starts(Table::Raw).collect::<Vec<_>>(), [&b""[..], b"g", b"m", b"w", b"\xff\xff\xff\xff"]);
    assert!(starts(Table::Txn).any(|start| start == b"m"), "{ranges:?}");
    let settings = admin.settings().await.unwrap();
    assert!(settings.iter().any(|it| it.name == "snapshot.rate" && it.value == "7MiB"), "{settings:?}");

    assert_has_the_data(cluster).await;

    let earlier = earlier(&raw.get(EARLIER).await.unwrap().unwrap());
    let mut past = txn.snapshot(Timestamp::from_version(earlier), optimistic());
    for key in ["apple", "plum"] {
        assert_eq!(past.get(key.to_owned()).await.unwrap().unwrap(), b"old");
    }
    assert!(
        bare::send(cluster, "apple", bare::get("apple", 1))
            .await
            .key_error
            .unwrap()
            .abort
            .contains("safe point")
    );
    let late = bare::send(cluster, "undone", bare::prewrite(&["undone"], "undone", earlier)).await;
    assert_eq!(late.errors.len(), 1, "the rollback is forgotten");
    let rival =
        bare::send(cluster, "taken", bare::prewrite(&["taken"], "taken", bare::now(&txn).await)).await;
    assert_eq!(rival.errors[0].locked.as_ref().map(|lock| lock.lock_type()), Some(Op::PessimisticLock));
    assert_eq!(cluster.cli("check --json").await.json()["consistent"], true);
}

/// What a backup keeps too.
async fn assert_has_the_data(cluster: &Cluster) {
    let (raw, txn) = (cluster.client().await, connect(cluster).await);
    let earlier = raw.get(EARLIER).await.unwrap().unwrap();
    let single = [("lasting", "long"), ("over", "new"), ("young", "long")]
        .map(|(key, value)| (key.into(), value.into()));
    let mut expected: Vec<_> = numbered("flushed-").chain(numbered("written-")).chain(single).collect();
    expected.extend([(EARLIER.into(), earlier.clone()), (b"\x00\xff"[..].into(), b"\xff\x00"[..].into())]);
    expected.sort();
    assert_eq!(raw.scan("", "~", 1000).await.unwrap(), expected);
    for key in ["lasting", "young"] {
        let left = raw.ttl(key).await.unwrap();
        assert!(matches!(left, Some(Ttl::Remaining(left)) if left > CENTURY / 2), "{key}: {left:?}");
    }
    for key in ["flushed", "logged"] {
        assert_eq!(shop(cluster).await.get(key.to_owned()).await.unwrap().unwrap(), b"in a keyspace");
    }

    assert_eq!(contents(&txn).await, ["apple=changed", "cherry=new", "pear=old", "quince=new"]);
}
