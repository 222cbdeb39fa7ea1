use std::error::Error;

const SERVICES: [&str; 6] = [
    "flotilla/admin.proto",
    "flotilla/peer.proto",
    "tikv/etcdserverpb.proto",
    "tikv/keyspacepb.proto",
    "tikv/pdpb.proto",
    "tikv/tikvpb.proto",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=protos");
    let files = protox::compile(SERVICES, ["protos"])?;
    // A region error is rare, and would make every reply several times as large to move.
    tonic_prost_build::configure().bytes(".").btree_map(".").boxed("region_error").compile_fds(files)?;
    Ok(())
}
