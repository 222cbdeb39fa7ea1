//! What clients ask for. A workload only chooses operations, so it suits any target and any pacing.

mod uniform;

use anyhow::{Result, bail};
use bytes::Bytes;

use crate::dataset::{Dataset, Generator};
use crate::target::Target;

/// One client's endless supply of operations.
pub trait Workload: Send {
    fn next_operation(&mut self) -> Operation;
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Kind {
    /// Overwrite keys chosen uniformly
    Put,
    /// Read keys chosen uniformly
    Get,
}

impl Kind {
    pub fn for_one_client(self, dataset: Dataset) -> Box<dyn Workload> {
        match self {
            Self::Put => Box::new(uniform::Puts(Generator::new(dataset))),
            Self::Get => Box::new(uniform::Gets(Generator::new(dataset))),
        }
    }
}

pub enum Operation {
    Put { key: Bytes, value: Bytes },
    Get { key: Bytes },
}

impl Operation {
    pub async fn perform(self, target: &impl Target) -> Result<()> {
        match self {
            Self::Put { key, value } => target.put(key, value).await,
            // A miss is cheaper than a hit, so counting it would flatter the store.
            Self::Get { key } => match target.get(key.clone()).await? {
                Some(_) => Ok(()),
                None => bail!(
                    "{} has no value; run `flotilla-bench load` with the same --keys first",
                    key.escape_ascii()
                ),
            },
        }
    }
}
