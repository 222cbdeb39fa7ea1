use std::env;
use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=native/shim.cc");
    println!("cargo:rerun-if-env-changed=FLOTILLA_ROCKSDB_VERSION");
    let sources = env::var("DEP_ROCKSDB_CARGO_MANIFEST_DIR")?;
    if env::var("FLOTILLA_ROCKSDB_VERSION")
        .is_ok_and(|cached| sources.contains('+') && !sources.ends_with(&cached))
    {
        return Err("the cached RocksDB is not the version in Cargo.lock; run `make setup`".into());
    }
    let headers = Path::new(&sources).join("rocksdb/include");
    cc::Build::new()
        .cpp(true)
        .std("c++20")
        .opt_level(2)
        .debug(false)
        .define("NDEBUG", None)
        .flag("-isystem")
        .flag(headers)
        .file("native/shim.cc")
        .try_compile("flotilla_shim")?;
    Ok(())
}
