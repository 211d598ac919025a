//! Compiles the stored format, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/state/history.proto");
    prost_build::Config::new()
        .btree_map(["."])
        .compile_fds(protox::compile(["state/history.proto"], ["../../proto"])?)?;
    Ok(())
}
