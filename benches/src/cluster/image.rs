//! A copy of all the nodes' folders, so that many runs can start from one costly state.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use anyhow::{Context, Result};

use super::Cluster;

const IMAGE: &str = "image";

impl Cluster {
    /// Kills the nodes, and keeps their folders as the image.
    pub async fn save_image(&self) -> Result<()> {
        self.kill_all().await?;
        self.nodes.iter().try_for_each(|node| Ok(fs::rename(&node.dir, node.dir.with_extension(IMAGE))?))
    }

    /// Kills the nodes, and takes all of them back to the image. One alone would break its promises.
    pub async fn restore_image(&self) -> Result<()> {
        self.kill_all().await?;
        for node in &self.nodes {
            if node.dir.exists() {
                fs::remove_dir_all(&node.dir)?;
            }
            copy_tree(&node.dir.with_extension(IMAGE), &node.dir).context("cannot copy a node's folder")?;
        }
        Ok(())
    }

    pub async fn kill_all(&self) -> Result<()> {
        futures::future::try_join_all(self.running().map(|node| node.kill())).await.map(drop)
    }
}

/// Syncs the copies, or their write-back would fall into the measurement.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    // It holds nothing, and the node makes it again.
    if from.ends_with("RESERVE") {
        return Ok(());
    }
    if from.is_file() {
        fs::copy(from, to)?;
        return File::open(to)?.sync_all();
    }
    fs::create_dir(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let name = entry?.file_name();
        copy_tree(&from.join(&name), &to.join(&name))
    })
}
