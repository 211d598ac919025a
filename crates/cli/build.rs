//! Compiles the stored format, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/state/machine.proto");
    prost_build::Config::new()
        .skip_debug([".kube_ims.state.machine.v1.Machine"])
        .compile_fds(protox::compile(["state/machine.proto"], ["../../proto"])?)?;
    Ok(())
}
