//! The unmodified `tikv-client` crate, on the raw ports.

use flotilla_tests::{Cluster, PATIENCE, wait_until};
use tikv_client::{Backoff, Config, Key, KvPair, RawClient};

const KEYS: u32 = 100;
const HOUR: u64 = 3600;

fn key(number: u32) -> String {
    format!("k{number:02}")
}

fn keys(numbers: impl IntoIterator<Item = u32>) -> Vec<Key> {
    numbers.into_iter().map(|number| key(number).into()).collect()
}

/// Its default budget of 1.5 s for each operation would make these tests depend on the machine.
async fn connect(cluster: &Cluster) -> RawClient {
    let addresses = cluster.nodes().iter().map(|node| node.raw_address().to_string()).collect();
    let client = RawClient::new_with_config(addresses, Config::default().with_timeout(PATIENCE)).await;
    client.unwrap().with_backoff(Backoff::no_jitter_backoff(2, 500, 100))
}

#[tokio::test]
async fn every_raw_operation_works_across_splits_and_changes_of_leader() {
    let mut cluster = Cluster::start(3).await;
    let clients = Clients::connect(&cluster).await;
    clients.exercise("in one range").await;

    let mut ranges = vec![cluster.range_of("k").await.id];
    for bounds in [[20, 60], [40, 80]] {
        ranges.extend(cluster.split(&bounds.map(key)).await);
        clients.exercise(&format!("after splits at {bounds:?}")).await;
    }

    for node in [2, 1] {
        for range in &ranges {
            cluster.transfer_leader(*range, node).await;
        }
        clients.exercise(&format!("after a transfer to node {node}")).await;
    }

    cluster.node_mut(1).kill().await;
    // A scan keeps its route after a connection error, so only another operation can mend it.
    for scanner in [&clients.scan, &clients.scan_reverse] {
        assert_eq!(scanner.batch_get(keys([5, 25, 45, 70, 90])).await.unwrap().len(), 4);
    }
    clients.exercise("after the leader was killed").await;
}

/// A client for each operation, so that each meets every change with routes that are out of date.
struct Clients {
    get: RawClient,
    batch_get: RawClient,
    put: RawClient,
    batch_put: RawClient,
    delete: RawClient,
    batch_delete: RawClient,
    delete_range: RawClient,
    scan: RawClient,
    scan_reverse: RawClient,
    batch_scan: RawClient,
    ttl: RawClient,
    swap: RawClient,
}

impl Clients {
    async fn connect(cluster: &Cluster) -> Self {
        Self {
            get: connect(cluster).await,
            batch_get: connect(cluster).await,
            put: connect(cluster).await,
            batch_put: connect(cluster).await,
            delete: connect(cluster).await,
            batch_delete: connect(cluster).await,
            delete_range: connect(cluster).await,
            scan: connect(cluster).await,
            scan_reverse: connect(cluster).await,
            batch_scan: connect(cluster).await,
            ttl: connect(cluster).await,
            swap: connect(cluster).await.with_atomic_for_cas(),
        }
    }

    async fn exercise(&self, round: &str) {
        let round = Round(round);
        self.batch_put.batch_put(round.pairs(0..KEYS)).await.unwrap();
        self.read(round).await;
        self.overwrite(round).await;
        self.delete(round).await;
    }

    /// Every scan has an end key, without which this client wraps around at the last region.
    async fn read(&self, round: Round<'_>) {
        assert_eq!(self.get.get(key(90)).await.unwrap(), Some(round.value(90)));
        assert_eq!(self.get.get(key(KEYS)).await.unwrap(), None);
        let found = self.batch_get.batch_get(keys([5, 45, 90, KEYS])).await.unwrap();
        assert_eq!(found, round.pairs([5, 45, 90]));

        assert_eq!(self.scan.scan(key(10)..key(90), 1000).await.unwrap(), round.pairs(10..90));
        assert_eq!(self.scan.scan(key(15)..key(90), 30).await.unwrap(), round.pairs(15..45));
        assert_eq!(self.scan.scan_keys(key(58)..=key(61), 10).await.unwrap(), keys(58..=61));

        // It goes through regions upwards even in reverse, so these stay inside one.
        let reverse = &self.scan_reverse;
        assert_eq!(reverse.scan_reverse(key(82)..key(88), 4).await.unwrap(), round.pairs((84..88).rev()));
        assert_eq!(reverse.scan_keys_reverse(key(2)..key(6), 10).await.unwrap(), keys((2..6).rev()));

        let spans = || [key(5)..key(10), key(85)..key(87)];
        assert_eq!(self.batch_scan.batch_scan(spans(), 3).await.unwrap(), round.pairs([5, 6, 7, 85, 86]));
        assert_eq!(self.batch_scan.batch_scan_keys(spans(), 1).await.unwrap(), keys([5, 85]));
    }

    async fn overwrite(&self, round: Round<'_>) {
        self.put.put(key(91), "").await.unwrap();
        assert_eq!(self.get.get(key(91)).await.unwrap(), Some(Vec::new()));

        self.put.put_with_ttl(key(92), "brief", HOUR).await.unwrap();
        self.batch_put.batch_put_with_ttl(round.pairs([93, 3]), [2 * HOUR, 0]).await.unwrap();
        let hours_left = async |number| {
            let seconds = self.ttl.get_key_ttl_secs(key(number)).await.unwrap();
            seconds.map(|seconds| (seconds + HOUR / 2) / HOUR)
        };
        assert_eq!([hours_left(92).await, hours_left(93).await], [Some(1), Some(2)]);
        assert_eq!(self.ttl.get_key_ttl_secs(key(3)).await.unwrap(), Some(0));
        assert_eq!(self.ttl.get_key_ttl_secs(key(KEYS)).await.unwrap(), None);

        let (old, new) = (Some(round.value(94)), Some(b"swapped".to_vec()));
        let swap = async |expected| self.swap.compare_and_swap(key(94), expected, "swapped").await.unwrap();
        assert_eq!(swap(old.clone()).await, (old.clone(), true));
        assert_eq!(swap(old).await, (new.clone(), false));
        assert_eq!(swap(None).await, (new, false));
        self.delete.delete(key(94)).await.unwrap();
        assert_eq!(swap(None).await, (None, true));
    }

    async fn delete(&self, round: Round<'_>) {
        self.batch_delete.batch_delete(keys([1, 21, 81])).await.unwrap();
        self.delete_range.delete_range(key(35)..key(65)).await.unwrap();
        let kept = (0..90).filter(|number| ![1, 21, 81].contains(number) && !(35..65).contains(number));
        assert_eq!(self.scan.scan(key(0)..key(90), 1000).await.unwrap(), round.pairs(kept));
    }
}

/// Its name is in its values, so no round can pass on what an earlier one wrote.
#[derive(Clone, Copy)]
struct Round<'a>(&'a str);

impl Round<'_> {
    fn value(self, number: u32) -> Vec<u8> {
        format!("{number} {}", self.0).into()
    }

    fn pairs(self, numbers: impl IntoIterator<Item = u32>) -> Vec<KvPair> {
        numbers.into_iter().map(|number| KvPair::new(key(number), self.value(number))).collect()
    }
}

#[tokio::test]
async fn it_shares_keys_and_their_expiry_with_our_client() {
    let cluster = Cluster::start(1).await;
    let (theirs, ours) = (connect(&cluster).await, cluster.client().await);
    ours.put("k00", "ours").await.unwrap();
    theirs.put(key(1), "theirs").await.unwrap();
    assert_eq!(theirs.get(key(0)).await.unwrap(), Some(b"ours".to_vec()));
    assert_eq!(ours.get("k01").await.unwrap(), Some("theirs".into()));

    theirs.put_with_ttl(key(1), "brief", 1).await.unwrap();
    wait_until("the key expires", async || theirs.get(key(1)).await.unwrap().is_none()).await;
    assert_eq!(theirs.scan_keys(key(0)..key(9), 10).await.unwrap(), keys([0]));
    assert_eq!(ours.get("k01").await.unwrap(), None);
}
