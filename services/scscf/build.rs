//! Compiles the schema of the stored records, with no need for `protoc`.

/// `LABEL_REQUIRED` of `descriptor.proto`.
const REQUIRED: i32 = 2;
/// The message fields that are always written. proto3 cannot say so, and prost would make each an `Option`.
const ALWAYS_PRESENT: [(&str, &str); 7] = [
    ("User", "guesses"),
    ("Registration", "profile"),
    ("DigestSession", "passwords"),
    ("Passwords", "newest"),
    ("Recipient", "server"),
    ("Call", "caller"),
    ("Call", "callee"),
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/state/scscf.proto");
    println!("cargo::rerun-if-changed=../../proto/cx.proto");
    let mut schema = protox::compile(["state/scscf.proto"], ["../../proto"])?;
    for message in schema.file.last_mut().into_iter().flat_map(|file| &mut file.message_type) {
        let name = message.name().to_owned();
        for field in message.field.iter_mut().filter(|field| ALWAYS_PRESENT.contains(&(&name, field.name()))) {
            field.label = Some(REQUIRED);
        }
    }
    prost_build::Config::new().extern_path(".kube_ims.cx.v1", "::ims_cx").compile_fds(schema)?;
    Ok(())
}
