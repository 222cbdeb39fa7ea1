//! The gRPC methods of a mock node. They are routed by path, so the ones not listed are unimplemented.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request as HttpRequest;
use axum::routing::{MethodRouter, post};
use flotilla_proto::admin::{
    IdentifyRequest, Identity, InitRequest, LocateRequest, Progress, ReplicaRequest, SetSettingRequest,
    Setting,
};
use flotilla_proto::limits::MAX_REQUEST_BYTES;
use flotilla_proto::tikv::tikvpb::BatchCommandsRequest;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};
use parking_lot::Mutex;
use prost::Message;
use tonic::server::Grpc;
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

use super::World;

type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub fn router(node: u64, world: Arc<Mutex<World>>) -> Router {
    let identify =
        move |_: &mut World, _: IdentifyRequest| one(Ok(Identity { node_id: node, ..Default::default() }));
    let locate = |world: &mut World, request: LocateRequest| one(world.locate(&request));
    let init = move |world: &mut World, _: InitRequest| long_call(world, node);
    let add_replica = move |world: &mut World, _: ReplicaRequest| long_call(world, node);
    let set_setting = move |world: &mut World, SetSettingRequest { name, value }| {
        one(world.admit(node).map(|()| Setting { name, value, ..Default::default() }))
    };
    let batch_commands =
        move |world: &mut World, message: BatchCommandsRequest| one(Ok(world.serve(node, message)));
    Router::new()
        .route("/flotilla.admin.Admin/Identify", method(&world, identify))
        .route("/flotilla.admin.Admin/Locate", method(&world, locate))
        .route("/flotilla.admin.Admin/Init", method(&world, init))
        .route("/flotilla.admin.Admin/AddReplica", method(&world, add_replica))
        .route("/flotilla.admin.Admin/SetSetting", method(&world, set_setting))
        .route("/tikvpb.Tikv/BatchCommands", method(&world, batch_commands))
        .fallback(async || Status::unimplemented("").into_http::<axum::body::Body>())
}

fn one<T: Send + 'static>(reply: Result<T, Status>) -> Replies<T> {
    stream::once(future::ready(reply)).boxed()
}

fn long_call(world: &mut World, node: u64) -> Replies<Progress> {
    let step = world
        .admit(node)
        .map(|()| Progress { step: format!("working on node {node}"), ..Default::default() });
    if world.stalling_node == Some(node) { one(step).chain(stream::pending()).boxed() } else { one(step) }
}

/// On the wire every kind of call is a stream each way, so one shape serves them all.
fn method<In, Out>(
    world: &Arc<Mutex<World>>,
    answer: impl Fn(&mut World, In) -> Replies<Out> + Copy + Send + Sync + 'static,
) -> MethodRouter
where
    In: Message + Default + 'static,
    Out: Message + 'static,
{
    let world = world.clone();
    let service = tower::service_fn(move |request: Request<Streaming<In>>| {
        let world = world.clone();
        let replies = request.into_inner().map_ok(move |message| answer(&mut world.lock(), message));
        future::ok(Response::new(replies.try_flatten().boxed()))
    });
    post(move |request: HttpRequest| async move {
        let mut grpc =
            Grpc::new(ProstCodec::<Out, In>::default()).max_decoding_message_size(MAX_REQUEST_BYTES);
        grpc.streaming(service, request).await
    })
}
