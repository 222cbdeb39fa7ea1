use std::error::Error;
use std::path::Path;
use std::{env, fs};

use protox::prost::Message;

const SERVICES: [&str; 7] = [
    "flotilla/admin.proto",
    "flotilla/peer.proto",
    "flotilla/txn.proto",
    "tikv/etcdserverpb.proto",
    "tikv/keyspacepb.proto",
    "tikv/pdpb.proto",
    "tikv/tikvpb.proto",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=protos");
    let files = protox::compile(SERVICES, ["protos"])?;
    let mut schema = files.clone();
    schema.file.iter_mut().for_each(|file| file.source_code_info = None);
    fs::write(Path::new(&env::var("OUT_DIR")?).join("schema.bin"), schema.encode_to_vec())?;
    // An error is rare, and would make every reply several times as large to move.
    let rare = ["region_error", "key_error", "CheckTxnStatusResponse.lock_info"];
    let builder = tonic_prost_build::configure().bytes(".").btree_map(".");
    rare.into_iter().fold(builder, |builder, field| builder.boxed(field)).compile_fds(files)?;
    Ok(())
}
