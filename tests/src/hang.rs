//! A switch that makes nodes hang at one step of their disk work.

use std::fs;

use tempfile::NamedTempFile;

use crate::{Node, wait_until};

pub struct Hang(NamedTempFile);

impl Default for Hang {
    fn default() -> Self {
        Self(NamedTempFile::new().expect("a temporary file"))
    }
}

impl Hang {
    /// Takes effect with the node's next run.
    pub fn fit(&self, node: &mut Node) {
        node.hang_while = Some(self.0.path().into());
    }

    pub fn at(&self, step: &str) {
        fs::write(&self.0, step).unwrap();
    }

    pub fn end(&self) {
        self.at("");
    }

    pub async fn has_caught(&self, node: &Node) {
        let notice = format!("hanging at {},", fs::read_to_string(&self.0).unwrap());
        wait_until(&format!("the node is {notice}"), async || node.log().contains(&notice)).await;
    }
}
