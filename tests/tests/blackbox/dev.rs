//! `flotilla dev`.

use std::fs;
use std::net::TcpListener;
use std::process::Stdio;

use flotilla_client::Client;
use flotilla_tests::{Process, Sandbox, finish, is_free, require, wait_for, wait_until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::process::Command;

/// The space makes sure that every path is passed on as one word.
const DIR: &str = "dev cluster";

fn dev(sandbox: &Sandbox, options: &[&str]) -> Process {
    dev_at(sandbox, 0, options)
}

fn dev_at(sandbox: &Sandbox, first_port: u16, options: &[&str]) -> Process {
    let port = sandbox.address(first_port).port().to_string();
    Process::spawn("flotilla dev", "dev", |command| {
        command.arg("--dir").arg(sandbox.path(DIR)).args(["--port", &port]);
        // It is meant for some other node, and would stop these from starting.
        command.env("FLOTILLA_CONFIG", "absent.toml").args(options)
    })
}

async fn welcome(dev: &mut Process) -> String {
    wait_for("the cluster is announced", async || {
        assert!(dev.is_running(), "flotilla dev has ended");
        require(dev.stdout(), |text| text.contains("Ctrl-C") || text.ends_with("}\n"))
    })
    .await
}

async fn announced_nodes(dev: &mut Process) -> Vec<Value> {
    serde_json::from_str::<Value>(&welcome(dev).await).unwrap()["nodes"].as_array().unwrap().clone()
}

fn ports_are_free(sandbox: &Sandbox, nodes: u16) -> bool {
    (0..2 * nodes).all(|index| is_free(sandbox.address(index)))
}

#[tokio::test]
async fn the_suggested_commands_work_and_the_data_outlives_a_restart_with_more_nodes() {
    let sandbox = Sandbox::claim();
    let endpoint = sandbox.address(0).to_string();
    let mut first = dev(&sandbox, &[]);
    let text = welcome(&mut first).await;
    assert!((0..6).all(|index| text.contains(&sandbox.address(index).to_string())), "{text}");
    let mut printed = Vec::new();
    for line in text.lines().filter(|line| line.starts_with("  ")) {
        assert!(line.ends_with(&format!("--endpoint {endpoint}")), "{line}");
        printed.push(finish(Command::new("sh").args(["-c", line]).stdout(Stdio::piped())).await.text());
    }
    assert_eq!(printed[..2], ["OK\n", "hello\n"]);
    first.shut_down(Signal::INT).await;
    assert!(ports_are_free(&sandbox, 3));
    assert_eq!(first.stderr(), "");

    // The last run asks for fewer nodes than there are, and must start them all.
    for nodes in ["4", "1"] {
        let mut again = dev(&sandbox, &["--nodes", nodes, "--json"]);
        let announced = announced_nodes(&mut again).await;
        assert_eq!(announced.len(), 4);
        for (index, node) in (0..).zip(announced) {
            assert_eq!(node["id"], index + 1);
            assert_eq!(node["address"], sandbox.address(2 * index).to_string());
        }
        let client = Client::connect(&[&endpoint]).await.unwrap();
        assert_eq!(client.get("greeting").await.unwrap(), Some("hello".into()));
        again.shut_down(Signal::TERM).await;
        assert!(ports_are_free(&sandbox, 4));
    }
}

#[tokio::test]
async fn the_data_outlives_a_restart_on_other_ports() {
    let sandbox = Sandbox::claim();
    // The second run shares no port with the first. In the third, nodes have each other's.
    for (run, first_port) in [0, 8, 10].into_iter().enumerate() {
        let mut dev = dev_at(&sandbox, first_port, &["--json"]);
        let announced = announced_nodes(&mut dev).await;
        let addresses = [0, 2, 4].map(|index| sandbox.address(first_port + index).to_string());
        assert_eq!(Vec::from_iter(announced.iter().map(|node| node["address"].clone())), addresses);
        let client = Client::connect(&addresses).await.unwrap();
        client.put(format!("run {run}"), "kept").await.unwrap();
        assert_eq!(client.scan("run", "run~", 10).await.unwrap().len(), run + 1);
        dev.shut_down(Signal::INT).await;
    }
}

#[tokio::test]
async fn a_node_that_dies_is_reported_and_the_rest_do_not_outlive_a_kill() {
    let sandbox = Sandbox::claim();
    let mut dev = dev(&sandbox, &["--nodes", "2", "--json"]);
    let pid = announced_nodes(&mut dev).await[1]["pid"].as_i64().unwrap();
    kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL).unwrap();
    wait_until("the death is reported", async || dev.stderr().contains("node 2 stopped")).await;
    assert!(!is_free(sandbox.address(0)), "the other node should go on");

    dev.kill().await;
    wait_until("the other node stops", async || ports_are_free(&sandbox, 2)).await;
}

#[tokio::test]
async fn a_node_that_cannot_start_ends_the_run_with_its_own_words() {
    let sandbox = Sandbox::claim();
    let node = sandbox.path(DIR).join("node-2");
    fs::create_dir_all(sandbox.path(DIR).join("node-1")).unwrap();
    fs::create_dir_all(&node).unwrap();
    fs::write(node.join("FORMAT"), "flotilla 2\n").unwrap();

    let mut dev = dev(&sandbox, &[]);
    dev.fails_with("node 2 stopped").await;
    dev.fails_with("newer").await;
    assert!(fs::read_to_string(sandbox.path(DIR).join("node-2.log")).unwrap().contains("newer"));
    assert!(ports_are_free(&sandbox, 3));
}

#[tokio::test]
async fn a_port_in_use_ends_the_run_before_anything_is_created() {
    let sandbox = Sandbox::claim();
    let taken = sandbox.address(5);
    let _squatter = TcpListener::bind(taken).unwrap();
    dev(&sandbox, &[]).fails_with(&format!("port {} is already in use", taken.port())).await;
    assert!(!sandbox.path(DIR).exists());
}
