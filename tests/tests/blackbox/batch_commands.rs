//! The `BatchCommands` stream, which is how TiKV's Go client sends almost everything.

use std::collections::BTreeMap;

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::tikv::tikvpb::batch_commands_request::Request;
use flotilla_proto::tikv::tikvpb::batch_commands_request::request::Cmd as Ask;
use flotilla_proto::tikv::tikvpb::batch_commands_response::response::Cmd as Answer;
use flotilla_proto::tikv::tikvpb::{
    BatchCommandsEmptyRequest, BatchCommandsEmptyResponse, BatchCommandsRequest, BatchCommandsResponse,
};
use flotilla_tests::{Cluster, PATIENCE, wire};
use futures::channel::mpsc;
use futures::{TryStreamExt, stream};
use tokio::time::timeout;
use tonic::{Code, Streaming};

/// A message with these fields, and defaults for the rest.
macro_rules! with {
    ($message:ident { $($field:ident $(: $value:expr)?),* }) => {
        $message { $($field $(: $value)?,)* ..Default::default() }
    };
}

struct Session {
    requests: mpsc::UnboundedSender<BatchCommandsRequest>,
    responses: Streaming<BatchCommandsResponse>,
    next_id: u64,
}

impl Session {
    async fn open(cluster: &Cluster) -> Self {
        let (requests, outgoing) = mpsc::unbounded();
        let responses = wire::store(cluster.node(1)).batch_commands(outgoing).await.unwrap().into_inner();
        Self { requests, responses, next_id: 1000 }
    }

    /// Sends one batch, and returns the answers in the order of their requests.
    async fn exchange(&mut self, asks: Vec<Ask>) -> Vec<Answer> {
        let ids: Vec<_> = (self.next_id..).take(asks.len()).collect();
        self.next_id += ids.len() as u64;
        let requests = asks.into_iter().map(|ask| Request { cmd: Some(ask) }).collect();
        self.requests.unbounded_send(BatchCommandsRequest { requests, request_ids: ids.clone() }).unwrap();
        let mut answers = BTreeMap::new();
        while answers.len() < ids.len() {
            let batch =
                timeout(PATIENCE, self.responses.message()).await.unwrap().unwrap().expect("more answers");
            assert_eq!(batch.request_ids.len(), batch.responses.len());
            for (id, response) in batch.request_ids.into_iter().zip(batch.responses) {
                assert!(ids.contains(&id), "nothing was asked under id {id}");
                assert_eq!(answers.insert(id, response.cmd.unwrap()), None, "id {id} was answered twice");
            }
        }
        answers.into_values().collect()
    }

    /// The requests of a batch run concurrently, so none may depend on another.
    async fn expect<const N: usize>(&mut self, cases: [(Ask, Answer); N]) {
        let (asks, expected): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
        assert_eq!(self.exchange(asks).await, expected);
    }
}

/// One pair for each letter, whose value is the letter in upper case.
fn pairs(letters: &str) -> Vec<KvPair> {
    let pair = |letter: char| KvPair {
        key: letter.to_string().into(),
        value: letter.to_uppercase().to_string().into(),
    };
    letters.chars().map(pair).collect()
}

fn keys(letters: &str) -> Vec<Bytes> {
    pairs(letters).into_iter().map(|pair| pair.key).collect()
}

fn empty(test_id: u64) -> Ask {
    Ask::Empty(BatchCommandsEmptyRequest { test_id })
}

#[tokio::test]
async fn every_command_is_answered_under_its_own_id() {
    let cluster = Cluster::start(1).await;
    let context = wire::context(cluster.node(1), "a").await;
    let mut session = Session::open(&cluster).await;
    write(&mut session, context).await;
    read_keys(&mut session, context).await;
    scan(&mut session, context).await;
    delete(&mut session, context).await;
    a_refusal_spares_the_rest_of_its_batch(&mut session, context).await;
}

async fn write(session: &mut Session, context: Option<Context>) {
    let put = with!(RawPutRequest { context, key: "a".into(), value: "A".into() });
    let batch_put = with!(RawBatchPutRequest { context, pairs: pairs("bcdef") });
    let swap = with!(RawCasRequest { context, key: "g".into(), value: "G".into(), previous_not_exist: true });
    let swapped = with!(RawCasResponse { succeed: true, previous_not_exist: true });
    let cases = [
        (Ask::RawPut(put), Answer::RawPut(Default::default())),
        (Ask::RawBatchPut(batch_put), Answer::RawBatchPut(Default::default())),
        (Ask::RawCompareAndSwap(swap), Answer::RawCompareAndSwap(swapped)),
        (empty(7), Answer::Empty(BatchCommandsEmptyResponse { test_id: 7 })),
    ];
    session.expect(cases).await;
}

async fn read_keys(session: &mut Session, context: Option<Context>) {
    let get =
        |key: &'static str| Ask::RawGet(RawGetRequest { context, key: key.into(), cf: "default".into() });
    let ttl = |key: &'static str| Ask::RawGetKeyTtl(with!(RawGetKeyTtlRequest { context, key: key.into() }));
    let batch_get = Ask::RawBatchGet(with!(RawBatchGetRequest { context, keys: keys("bgz") }));
    let cases = [
        (get("a"), Answer::RawGet(with!(RawGetResponse { value: "A".into() }))),
        (get("z"), Answer::RawGet(with!(RawGetResponse { not_found: true }))),
        (ttl("a"), Answer::RawGetKeyTtl(with!(RawGetKeyTtlResponse { ttl: 0 }))),
        (ttl("z"), Answer::RawGetKeyTtl(with!(RawGetKeyTtlResponse { not_found: true }))),
        (batch_get, Answer::RawBatchGet(with!(RawBatchGetResponse { pairs: pairs("bg") }))),
    ];
    session.expect(cases).await;
}

async fn scan(session: &mut Session, context: Option<Context>) {
    let span =
        |start: &'static str, end: &'static str| KeyRange { start_key: start.into(), end_key: end.into() };
    let scan = |KeyRange { start_key, end_key }, limit, reverse| {
        Ask::RawScan(with!(RawScanRequest { context, start_key, end_key, limit, reverse }))
    };
    let found = |kvs| Answer::RawScan(with!(RawScanResponse { kvs }));
    let keys_only = Ask::RawScan(with!(RawScanRequest { context, limit: 1, key_only: true }));
    let batch_scan =
        with!(RawBatchScanRequest { context, ranges: vec![span("a", "b"), span("d", "z")], each_limit: 2 });
    let cases = [
        (scan(span("b", "e"), 10, false), found(pairs("bcd"))),
        (scan(span("b", ""), 2, false), found(pairs("bc"))),
        (scan(span("e", "b"), 10, true), found(pairs("dcb"))),
        (scan(span("e", ""), 2, true), found(pairs("dc"))),
        (keys_only, found(vec![with!(KvPair { key: "a".into() })])),
        (
            Ask::RawBatchScan(batch_scan),
            Answer::RawBatchScan(with!(RawBatchScanResponse { kvs: pairs("ade") })),
        ),
    ];
    session.expect(cases).await;
}

async fn delete(session: &mut Session, context: Option<Context>) {
    let delete = with!(RawDeleteRequest { context, key: "a".into() });
    let batch_delete = with!(RawBatchDeleteRequest { context, keys: keys("bz") });
    let delete_range = with!(RawDeleteRangeRequest { context, start_key: "d".into(), end_key: "f".into() });
    let cases = [
        (Ask::RawDelete(delete), Answer::RawDelete(Default::default())),
        (Ask::RawBatchDelete(batch_delete), Answer::RawBatchDelete(Default::default())),
        (Ask::RawDeleteRange(delete_range), Answer::RawDeleteRange(Default::default())),
    ];
    session.expect(cases).await;
    let everything = Ask::RawScan(with!(RawScanRequest { context, limit: 10 }));
    session.expect([(everything, Answer::RawScan(with!(RawScanResponse { kvs: pairs("cfg") })))]).await;
}

async fn a_refusal_spares_the_rest_of_its_batch(session: &mut Session, context: Option<Context>) {
    let elsewhere = context.map(|context| Context { region_id: 9999, ..context });
    let get = |context| Ask::RawGet(with!(RawGetRequest { context, key: "c".into() }));
    let answers = session.exchange(vec![get(elsewhere), get(context)]).await;
    let [Answer::RawGet(refused), Answer::RawGet(served)] = &answers[..] else { panic!("{answers:?}") };
    assert!(refused.region_error.is_some(), "{refused:?}");
    assert_eq!(served.value, "C");
}

#[tokio::test]
async fn a_batch_with_too_few_ids_ends_its_stream_and_no_other() {
    let cluster = Cluster::start(1).await;
    let mut bystander = Session::open(&cluster).await;
    let requests = vec![Request { cmd: Some(empty(1)) }; 2];
    let batch = stream::iter([BatchCommandsRequest { requests, request_ids: vec![1] }]);
    let mut store = wire::store(cluster.node(1));
    let answers = async { store.batch_commands(batch).await?.into_inner().try_collect::<Vec<_>>().await };
    assert_eq!(timeout(PATIENCE, answers).await.unwrap().unwrap_err().code(), Code::InvalidArgument);
    bystander.expect([(empty(2), Answer::Empty(BatchCommandsEmptyResponse { test_id: 2 }))]).await;
}
