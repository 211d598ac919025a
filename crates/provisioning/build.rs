//! Compiles the schema of a subscription, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/state/subscription.proto");
    println!("cargo::rerun-if-changed=../../proto/cx.proto");
    prost_build::Config::new()
        .extern_path(".kube_ims.cx.v1", "::ims_cx")
        .skip_debug([".kube_ims.state.subscription.v1.Aka", ".kube_ims.state.subscription.v1.Hashes"])
        .compile_fds(protox::compile(["state/subscription.proto"], ["../../proto"])?)?;
    Ok(())
}
