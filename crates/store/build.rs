//! Compiles the stored format, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/state/store.proto");
    prost_build::Config::new().bytes(["."]).compile_fds(protox::compile(["state/store.proto"], ["../../proto"])?)?;
    Ok(())
}
