//! `flotilla put`, `get`, `delete` and `scan`.

use std::io;
use std::process::Stdio;

use bytes::Bytes;
use flotilla_client::Ttl;
use flotilla_tests::{Cluster, binary, finish};
use serde_json::{Value, json};
use tokio::process::Command;

#[tokio::test]
async fn keys_are_put_read_and_deleted() {
    let cluster = Cluster::start(1).await;
    text_goes_in_and_comes_out(&cluster).await;
    no_byte_is_lost_or_let_loose(&cluster).await;
    a_refused_write_is_reported_as_not_done(&cluster).await;
    the_environment_names_the_endpoint(&cluster).await;
}

async fn text_goes_in_and_comes_out(cluster: &Cluster) {
    assert_eq!(cluster.cli("put größe -1").await.text(), "OK\n");
    assert_eq!(cluster.cli("get größe").await.text(), "-1\n");
    assert_eq!(
        cluster.cli("get größe --table raw --json").await.json(),
        json!({"key": "größe", "value": "-1"})
    );
    assert_eq!(cluster.cli("delete größe --json").await.json(), json!({"outcome": "done"}));
    assert_eq!(cluster.cli("get größe").await.failed_with("not found"), "");
    let missing = cluster.cli("get größe --json").await.failed_with("not found");
    assert_eq!(missing, "{\"key\":\"größe\",\"value\":null}\n");

    cluster.cli("put brief value --ttl 1h").await.succeeded();
    let left = cluster.client().await.ttl("brief").await.unwrap();
    assert!(
        matches!(left, Some(Ttl::Remaining(left)) if (1800..=3601).contains(&left.as_secs())),
        "{left:?}"
    );
}

async fn no_byte_is_lost_or_let_loose(cluster: &Cluster) {
    let client = cluster.client().await;
    cluster.cli("put --hex fe00 text").await.succeeded();
    assert_eq!(client.get(&b"\xfe\0"[..]).await.unwrap(), Some("text".into()));
    cluster.cli("get --hex xyz").await.failed_with("not hex");

    client.put(&b"\xfe\0"[..], &b"\x1b[2J\n\xff"[..]).await.unwrap();
    assert_eq!(cluster.cli("get --hex fe00").await.bytes(), b"\x1b[2J\n\xff\n");
    assert_eq!(cluster.cli("scan --from z").await.text(), "\\xfe\\x00\t\\x1b[2J\\n\\xff\n");
    let pair = json!({"key_hex": "fe00", "value_hex": "1b5b324a0aff"});
    assert_eq!(cluster.cli("scan --from z --json").await.json(), json!([pair]));
}

async fn a_refused_write_is_reported_as_not_done(cluster: &Cluster) {
    let put = format!("put {} value", "k".repeat(8193));
    cluster.cli(&put).await.failed_with("not done");
    let report = cluster.cli(&format!("{put} --json")).await.failed_with("8KiB");
    assert_eq!(serde_json::from_str::<Value>(&report).unwrap()["outcome"], "not_done");
}

async fn the_environment_names_the_endpoint(cluster: &Cluster) {
    let mut get = Command::new(binary("flotilla"));
    get.args(["get", "brief"]).env("FLOTILLA_ENDPOINT", &cluster.endpoints()[0]).stdout(Stdio::piped());
    assert_eq!(finish(&mut get).await.text(), "value\n");
}

fn lines(numbers: impl Iterator<Item = u32>) -> String {
    numbers.map(|number| format!("k{number:04}\t{number}\n")).collect()
}

#[tokio::test]
async fn a_scan_streams_many_pages_from_many_ranges() {
    let cluster = Cluster::start(1).await;
    assert_eq!(cluster.cli("scan --json").await.json(), json!([]));
    cluster.split(&["k0256", "k0700"]).await;
    let pair = |number: u32| (Bytes::from(format!("k{number:04}")), Bytes::from(number.to_string()));
    cluster.client().await.batch_put((0..1024).map(pair).collect()).await.unwrap();

    assert_eq!(cluster.cli("scan").await.text(), lines(0..1024));
    assert_eq!(cluster.cli("scan --reverse").await.text(), lines((0..1024).rev()));
    assert_eq!(cluster.cli("scan --from k0100 --limit 300").await.text(), lines(100..400));
    assert_eq!(cluster.cli("scan --from k0100 --to k0900 --reverse").await.text(), lines((100..900).rev()));
    assert_eq!(cluster.cli("scan --hex --to 6b30303031").await.text(), "6b30303030\t0\n");
    let listed = cluster.cli("scan --json").await.json();
    assert_eq!(listed.as_array().unwrap().len(), 1024);
    assert_eq!(listed[1023], json!({"key": "k1023", "value": "1023"}));

    let (reader, closed_pipe) = io::pipe().unwrap();
    drop(reader);
    let mut scan = Command::new(binary("flotilla"));
    finish(scan.args(["scan", "--endpoint", &cluster.endpoints()[0]]).stdout(closed_pipe)).await.succeeded();
}
