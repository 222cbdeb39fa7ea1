//! A cluster of real processes. Nodes are numbered from 1, and join in that order, so a node's
//! number is its id until its folder is wiped.

use anyhow::Context;
use bytes::Bytes;
use flotilla_client::{Admin, Client, NodeId, Options, RangeId, Table};
use flotilla_proto::admin::RangeInfo;
use flotilla_tls::Role;
use rustix::process::Signal;
use tokio::time::timeout;

use crate::{Certs, Finished, Node, PATIENCE, Sandbox, require, run, wait_for};

pub struct Cluster {
    // Before the sandbox, so that the processes end before their folders and ports are given up.
    nodes: Vec<Node>,
    sandbox: Sandbox,
    certs: Option<Certs>,
    options: Options,
}

impl Cluster {
    /// Nodes that have a folder, ports and the same `--join` list, and that have not been started.
    pub fn planned(nodes: u16) -> Self {
        Self::planned_in(Sandbox::claim(), None, nodes)
    }

    /// As [`Self::start`], with mutual TLS. The clients that it hands out are admins; `cli` has no certificate.
    pub async fn with_tls(nodes: u16) -> Self {
        let sandbox = Sandbox::claim();
        let certs = Certs::create(&sandbox.path("certs"));
        Self::form(Self::planned_in(sandbox, Some(certs), nodes), nodes.min(3).into()).await
    }

    pub fn certs(&self) -> &Certs {
        self.certs.as_ref().expect("the cluster has TLS")
    }

    fn planned_in(sandbox: Sandbox, certs: Option<Certs>, nodes: u16) -> Self {
        let options = Options::default().tls(certs.as_ref().map(|certs| certs.tls(Role::Admin)));
        let join: Vec<_> = (0..nodes).map(|index| sandbox.address(2 * index).to_string()).collect();
        let mut cluster = Self { nodes: Vec::new(), sandbox, certs, options };
        for _ in 0..nodes {
            cluster.plan_node(join.clone());
        }
        cluster
    }

    /// A running cluster with up to three replicas, whose ranges stay where the test puts them.
    pub async fn start(nodes: u16) -> Self {
        Self::form(Self::planned(nodes), nodes.min(3).into()).await
    }

    /// Every range is on all the nodes, each of which has a budget of 256 MiB.
    pub async fn with_least_memory(nodes: u16) -> Self {
        let mut cluster = Self::planned(nodes);
        for node in &mut cluster.nodes {
            node.flags = vec!["--memory", "256MiB"];
            // Resident memory then shows what the node holds, and not how fast the machine frees it.
            node.env = vec![("MIMALLOC_PURGE_DELAY", "0")];
        }
        Self::form(cluster, nodes.into()).await
    }

    /// Starts planned nodes. Every range has a voter on the first `replicas` of them, and stays where the test puts it.
    pub async fn form(mut cluster: Self, replicas: u32) -> Self {
        let nodes = cluster.nodes.len() as u64;
        cluster.node_mut(1).spawn();
        cluster.node_mut(1).answering().await;
        let founder = cluster.node(1).admin();
        let found = async {
            let founded = timeout(PATIENCE, founder.init(replicas, |_| {})).await;
            founded.expect("init ends").expect("init succeeds");
        };
        let join_in_order = async {
            assert_eq!(cluster.node_mut(1).joined().await.node_id, 1);
            for setting in ["balance", "range.merge"] {
                founder.set_setting(setting, "false").await.unwrap();
            }
            for number in 2..=u64::from(replicas) {
                assert_eq!(cluster.node_mut(number).start().await.node_id, number);
            }
        };
        tokio::join!(found, join_in_order);
        for number in u64::from(replicas) + 1..=nodes {
            assert_eq!(cluster.node_mut(number).start().await.node_id, number);
        }
        cluster.wait_until_healthy().await;
        cluster
    }

    fn plan_node(&mut self, join: Vec<String>) -> &mut Node {
        let index = self.nodes.len() as u16;
        let name = format!("node-{}", index + 1);
        let (dir, address) = (self.sandbox.path(&name), self.sandbox.address(2 * index));
        let tls = self.certs.as_ref().map(|certs| certs.issue(&name, Role::Node));
        let mut node = Node::new(name, dir, address, join);
        (node.tls, node.options) = (tls, self.options.clone());
        self.nodes.push(node);
        &mut self.nodes[usize::from(index)]
    }

    /// Starts one more node, and returns its id once every node sees it.
    pub async fn add_node(&mut self) -> u64 {
        self.add_node_with(|_| {}).await
    }

    pub async fn add_node_with(&mut self, configure: impl FnOnce(&mut Node)) -> u64 {
        let node = self.plan_node(self.endpoints());
        configure(node);
        let id = node.start().await.node_id;
        self.wait_until_healthy().await;
        id
    }

    /// Starts one more node, and waits for nothing but its id, so others may be down.
    pub async fn join_node(&mut self) -> u64 {
        self.plan_node(self.endpoints()).start().await.node_id
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn node(&self, number: u64) -> &Node {
        &self.nodes[number as usize - 1]
    }

    pub fn node_mut(&mut self, number: u64) -> &mut Node {
        &mut self.nodes[number as usize - 1]
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.to_string()).collect()
    }

    pub fn admin(&self) -> Admin {
        Admin::with_options(&self.endpoints(), self.options.clone()).unwrap()
    }

    pub async fn client(&self) -> Client {
        Client::connect_with(&self.endpoints(), self.options.clone().timeout(PATIENCE)).await.unwrap()
    }

    /// Runs `flotilla` against this cluster. `line` is cut into arguments at white space.
    pub async fn cli(&self, line: &str) -> Finished {
        run("flotilla", &format!("{line} --endpoint {}", self.endpoints().join(","))).await
    }

    /// Sends every SIGKILL before it waits for any, as in a power cut.
    pub async fn kill_all(&mut self) {
        for node in &mut self.nodes {
            node.process().signal(Signal::KILL);
        }
        for node in &mut self.nodes {
            node.process().ended().await;
        }
    }

    pub async fn restart_all(&mut self) {
        for node in &mut self.nodes {
            node.spawn();
        }
        for node in &mut self.nodes {
            node.joined().await;
        }
        self.wait_until_healthy().await;
    }

    /// Waits until every node sees all the nodes up, and all ranges led and fully replicated.
    pub async fn wait_until_healthy(&self) {
        for admin in self.nodes.iter().map(Node::admin) {
            wait_for("the cluster is healthy", async || {
                require(admin.status().await?, |status| {
                    let up = status.nodes.iter().filter(|node| node.state == "up").count();
                    let ailing = status.unavailable + status.under_replicated;
                    up == self.nodes.len() && status.ranges > 0 && ailing == 0
                })
            })
            .await;
        }
    }

    pub async fn set(&self, name: &str, value: &str) {
        self.admin().set_setting(name, value).await.unwrap();
    }

    /// Splits the raw table, and returns the ids of the ranges that start at the keys.
    pub async fn split(&self, keys: &[impl AsRef<[u8]>]) -> Vec<u64> {
        let keys: Vec<_> = keys.iter().map(|key| Bytes::copy_from_slice(key.as_ref())).collect();
        let ranges = self.admin().split(Table::Raw, keys.clone()).await.unwrap();
        assert_eq!(ranges.iter().map(|range| range.start.clone()).collect::<Vec<_>>(), keys);
        let ids: Vec<_> = ranges.iter().map(|range| range.id).collect();
        for id in &ids {
            self.wait_for_range(*id, |range| range.leader != 0).await;
        }
        ids
    }

    /// The raw range that holds `key`, once it has a leader.
    pub async fn range_of(&self, key: &str) -> RangeInfo {
        let admin = self.admin();
        let starts_at_or_below = |range: &RangeInfo| range.table() == Table::Raw && range.start <= key;
        wait_for("the key's range has a leader", async || {
            let range = admin.ranges().await?.into_iter().rfind(starts_at_or_below);
            require(range.context("no range holds the key")?, |range| range.leader != 0)
        })
        .await
    }

    pub async fn wait_for_range(&self, id: u64, is_reached: impl Fn(&RangeInfo) -> bool) -> RangeInfo {
        let admin = self.admin();
        wait_for(&format!("range {id} is as expected"), async || {
            let range = admin.ranges().await?.into_iter().find(|range| range.id == id);
            require(range.context("the range is not listed")?, &is_reached)
        })
        .await
    }

    /// Waits until the range has exactly these voters, given in ascending order, and no learner.
    pub async fn wait_for_voters(&self, id: u64, expected: &[u64]) {
        self.wait_for_range(id, |range| {
            let mut voters = range.voters.clone();
            voters.sort_unstable();
            voters == expected && range.learners.is_empty()
        })
        .await;
    }

    pub async fn transfer_leader(&self, range: u64, node: u64) {
        self.admin().transfer_leader(RangeId(range), NodeId(node)).await.unwrap();
        self.wait_for_range(range, |range| range.leader == node).await;
    }
}
