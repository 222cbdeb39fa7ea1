use std::error::Error;
use std::path::Path;
use std::{env, fs};

use protox::prost::Message;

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
    let mut schema = files.clone();
    schema.file.iter_mut().for_each(|file| file.source_code_info = None);
    fs::write(Path::new(&env::var("OUT_DIR")?).join("schema.bin"), schema.encode_to_vec())?;
    // A region error is rare, and would make every reply several times as large to move.
    tonic_prost_build::configure().bytes(".").btree_map(".").boxed("region_error").compile_fds(files)?;
    Ok(())
}
