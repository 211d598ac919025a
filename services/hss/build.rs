//! Compiles the stored format, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/state/hss.proto");
    println!("cargo::rerun-if-changed=../../proto/state/subscription.proto");
    println!("cargo::rerun-if-changed=../../proto/cx.proto");
    prost_build::Config::new()
        .extern_path(".kube_ims.cx.v1", "::ims_cx")
        .extern_path(".kube_ims.state.subscription.v1", "::ims_provisioning::subscription")
        // Nearly every record that is held in memory is a subscription.
        .enum_attribute(".kube_ims.state.hss.v1.SubscriberRecord.kind", "#[allow(clippy::large_enum_variant)]")
        .compile_fds(protox::compile(["state/hss.proto"], ["../../proto"])?)?;
    Ok(())
}
