//! Compiles `cx.proto`, without protoc.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/cx.proto");
    tonic_prost_build::configure()
        .skip_debug([".kube_ims.cx.v1.AkaVector", ".kube_ims.cx.v1.DigestHash"])
        .compile_fds(protox::compile(["cx.proto"], ["../../proto"])?)?;
    Ok(())
}
