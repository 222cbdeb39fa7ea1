//! The client against mock nodes that speak gRPC on loopback.

mod admin;
mod batches;
mod mock;
mod operations;
mod outcomes;
mod routing;
