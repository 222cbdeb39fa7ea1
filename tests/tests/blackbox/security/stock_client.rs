//! The unmodified `tikv-client` crate over TLS.

use flotilla_tests::{Cluster, PATIENCE};
use flotilla_tls::Role;
use tikv_client::{Config, RawClient, TransactionClient};

#[tokio::test]
async fn raw_and_transactional_calls_work_with_a_client_certificate() {
    let cluster = Cluster::with_tls(2).await;
    // So that the client must also connect to a node that it was told of.
    for range in cluster.admin().ranges().await.unwrap() {
        cluster.transfer_leader(range.id, 2).await;
    }
    let config = |role| {
        let files = cluster.certs().files(role);
        Config::default().with_security(files.ca, files.cert, files.key).with_timeout(PATIENCE)
    };
    let (main, raw) = (cluster.node(1).address.to_string(), cluster.node(1).raw_address().to_string());
    let large = vec![7; 1 << 20];

    let client = RawClient::new_with_config(vec![&raw], config(Role::Client)).await.unwrap();
    client.put("key".to_owned(), large.clone()).await.unwrap();
    assert!(client.get("key".to_owned()).await.unwrap() == Some(large));

    let client = TransactionClient::new_with_config(vec![main], config(Role::Client)).await.unwrap();
    let mut txn = client.begin_pessimistic().await.unwrap();
    txn.put("key".to_owned(), "value").await.unwrap();
    txn.commit().await.unwrap();
    let mut txn = client.begin_optimistic().await.unwrap();
    assert_eq!(txn.get("key".to_owned()).await.unwrap(), Some(b"value".into()));
    txn.commit().await.unwrap();

    assert!(RawClient::new_with_config(vec![raw], config(Role::Monitor)).await.is_err());
    assert!(cluster.node(1).log().contains("needs the client role"));
}
