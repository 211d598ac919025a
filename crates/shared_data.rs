//! The build script of each package whose tests read `../shared/data`, a folder beside the checkout.
//!
//! It puts the folder's path in `SHARED_DATA`, and sets `cfg(shared_data)` if the folder exists. Without it those tests
//! are ignored. Cargo cannot watch a missing path without rebuilding every time, so after adding the folder, touch this
//! file or run the tests with `--include-ignored`.

use std::path::Path;

fn main() {
    // Cargo runs build scripts and tests in the package's folder.
    let is_checkout = |path: &String| Path::new(path).join("Cargo.lock").exists();
    let checkout = ["../", "../../"].map(String::from).into_iter().find(is_checkout).unwrap_or_default();
    let data = format!("{checkout}../shared/data");
    println!("cargo::rustc-env=SHARED_DATA={data}");
    println!("cargo::rustc-check-cfg=cfg(shared_data)");
    println!("cargo::rerun-if-changed=Cargo.toml");
    if Path::new(&data).is_dir() {
        println!("cargo::rustc-cfg=shared_data");
        println!("cargo::rerun-if-changed={data}");
    }
}
