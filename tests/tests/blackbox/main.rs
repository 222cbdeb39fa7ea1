//! Tests of real `flotilla` processes, through their ports and their command line only.
//!
//! They share one binary because each further one would cost a link of its own.

mod addresses;
mod api_v2;
mod backlogs;
mod backups;
mod bank;
mod batch_commands;
mod bench;
mod cli_data;
mod cli_ranges;
mod client;
mod dev;
mod disks;
mod durability;
mod formats;
mod limits;
mod memory;
mod monitoring;
mod packages;
mod placement;
mod placement_calls;
mod pressure;
mod region_errors;
mod security;
mod settings;
mod snapshots;
mod start_up;
mod stock_client;
mod timestamps;
mod transactions;
mod versions;
mod visitors;
