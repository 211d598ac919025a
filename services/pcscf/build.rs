//! Compiles the stored formats, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/state/pcscf.proto");
    prost_build::Config::new()
        .boxed(".kube_ims.state.pcscf.v1.SaSet.terms")
        .skip_debug([".kube_ims.state.pcscf.v1.SaSet"])
        .compile_fds(protox::compile(["state/pcscf.proto"], ["../../proto"])?)?;
    Ok(())
}
