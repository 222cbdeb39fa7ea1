//! Workloads of one kind of operation, on keys chosen uniformly.

use super::{Operation, Workload};
use crate::dataset::Generator;

pub struct Puts(pub Generator);

impl Workload for Puts {
    fn next_operation(&mut self) -> Operation {
        self.0.reserve(1);
        Operation::Put { key: self.0.uniform_key(), value: self.0.value() }
    }
}

pub struct Gets(pub Generator);

impl Workload for Gets {
    fn next_operation(&mut self) -> Operation {
        Operation::Get { key: self.0.uniform_key() }
    }
}
