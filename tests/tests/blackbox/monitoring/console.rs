//! The console, in a real browser.

use std::future::IntoFuture;

use axum::http::Uri;
use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Browser, Cluster, http};
use serde_json::json;
use tokio::net::TcpListener;

const KEY: &str = "</bdi><img src=x onerror=document.title='owned'><marquee>&amp;";
const ZONE: &str = "\"><marquee>east</marquee>";

#[tokio::test]
async fn markup_in_keys_and_zones_stays_text() {
    let mut cluster = Cluster::planned(1);
    cluster.node_mut(1).zone = Some(ZONE.into());
    let cluster = Cluster::form(cluster, 1).await;
    cluster.split(&[KEY.as_bytes(), &[b'z'; 999], b"z\xff\n\xe2\x80\xae"]).await;

    let mut page = Browser::open(&format!("http://{}/", cluster.node(1).address)).await;
    page.wait_for_text("#health", &["Healthy"]).await;
    page.wait_for_text("#nodes td", &[ZONE]).await;
    page.wait_for_text("#ranges td", &[r"z\xff\n\xe2\x80\xae"]).await;
    page.wait_for_text("#ranges td", &["zzz…"]).await;
    page.type_into("#search", "<img").await;
    page.wait_for_text("#list-title", &["2 of 8 ranges"]).await;
    page.wait_for_text("#ranges td", &[KEY]).await;
    page.click("#map").await;
    page.wait_for_text("#pointed", &[KEY]).await;
    assert_eq!(page.count("img, marquee").await, 0);
    assert_eq!(page.errors, [json!(null); 0]);

    let refusal = page.evaluate("document.body.innerHTML = '<marquee>'").await;
    assert!(refusal.to_string().contains("TrustedHTML"), "the policy lets text become markup: {refusal}");
}

#[tokio::test]
async fn one_node_shows_the_traffic_transfers_and_events_of_the_others() {
    let mut cluster = Cluster::start(4).await;
    let range = cluster.split(&["m"]).await[0];
    cluster.transfer_leader(range, 2).await;
    let client = cluster.client().await;
    for number in 0..16 {
        let value: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(64 << 10).collect();
        client.put(format!("m{number}"), value).await.unwrap();
    }
    let mut page = Browser::open(&format!("http://{}/", cluster.node(4).address)).await;
    page.wait_for_text("#events li", &["split range", "an operator asked for it"]).await;
    flotilla_tests::wait_until("the writes' latency is drawn", async || {
        page.count("#latency .line.writes[d^=M]").await == 2
    })
    .await;

    cluster.set("snapshot.rate", "4KiB").await;
    let admin = cluster.node(1).admin();
    let watch = async {
        page.wait_for_text("#transfers li", &[&format!("Range {range}"), "→ 4", "KiB of", "an operator"])
            .await;
        page.wait_for_text("#ranges tr", &["copying to 4"]).await;
        page.wait_for_text("#tiles", &["1 copying"]).await;
        assert_eq!(page.count("#transfers progress:not([value='0'])").await, 1);
        cluster.set("snapshot.rate", "0").await;
    };
    tokio::join!(admin.add_replica(RangeId(range), NodeId(4), |_| {}), watch).0.unwrap();
    page.wait_for_text("#events li", &[&format!("copied range {range} to node 4"), "an operator"]).await;

    cluster.transfer_leader(range, 2).await;
    cluster.node_mut(2).kill().await;
    page.wait_for_text("#events li", &["node 2 is down"]).await;
    page.wait_for_text("#events li", &[&format!("range {range} elected"), "node 2, which led it"]).await;
    page.wait_for_text("#health", &["Degraded"]).await;
    page.wait_for_text("#remarks li", &["Node 2 is down"]).await;
    assert_eq!(page.errors, [json!(null); 0]);

    cluster.node_mut(4).kill().await;
    page.wait_for_text(".stale #health", &["No answer"]).await;
}

/// The page comes from a node, and its list of ranges from a mock in front of it.
#[tokio::test]
async fn any_of_ten_thousand_ranges_can_be_found_on_a_small_page() {
    let cluster = Cluster::start(1).await;
    let range = |id: u64| {
        json!({"id": id, "table": "raw", "start": format!("key{id:05}"), "end": format!("key{:05}", id + 1),
            "leader": 1, "voters": [1], "learners": [], "bytes": 1 << 28,
            "state": if id == 7777 { "unavailable" } else { "ok" }})
    };
    let (ranges, node) =
        (json!((0..10_000).map(range).collect::<Vec<_>>()).to_string(), cluster.node(1).address);
    let relay = async move |uri: Uri| {
        let media_type = match uri.path().rsplit('.').next() {
            Some("js") => "text/javascript",
            Some("css") => "text/css",
            _ => "text/html",
        };
        ([("content-type", media_type)], http::get(node, uri.path()).await.unwrap().1)
    };
    let mock = axum::Router::new().route("/console/ranges.json", axum::routing::get(ranges)).fallback(relay);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, mock).into_future());

    let mut page = Browser::open(&url).await;
    page.wait_for_text("#list-title", &["List of 10,000 ranges"]).await;
    page.wait_for_text("#health", &["Healthy"]).await;
    assert!(page.count("*").await < 1000);
    let is_alarm_drawn = "{ const map = document.getElementById('map');
        const { data } = map.getContext('2d').getImageData(0, 0, map.width, map.height);
        data.some((red, at) => at % 4 === 0 && red > data[at + 2] + 60) }";
    assert_eq!(page.evaluate(is_alarm_drawn).await, true, "the one unavailable range shows on the map");
    for shown in ["833 of", "69 of", "20 of"] {
        page.click("#map").await;
        page.wait_for_text("#list-title", &[shown]).await;
    }
    assert_eq!(page.evaluate(is_alarm_drawn).await, false);
    page.click("#unzoom").await;
    page.click("#next").await;
    page.wait_for_text("#ranges tr:first-child", &["key00020"]).await;
    page.click("#ailing").await;
    page.wait_for_text("#ranges tr:only-child", &["key07777", "unavailable"]).await;
    page.click("#ailing").await;
    page.type_into("#search", "key10000").await;
    page.wait_for_text("#ranges tr:only-child", &["key09999"]).await;
    assert_eq!(page.errors, [json!(null); 0]);
}
