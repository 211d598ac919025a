//! Every test that `docs/reference/conformance.md` names exists.
//!
//! The page names tests of several crates, so they are looked for in the sources and not in this binary.

use std::fs;
use std::path::Path;

const SOURCES: [&str; 4] = ["crates", "operator", "services", "tests"];

/// The names of the functions in `source` that are tests and are not ignored.
fn tests_in(source: &str) -> Vec<&str> {
    let (mut names, mut marked, mut ignored) = (Vec::new(), false, false);
    for line in source.lines().map(str::trim) {
        marked |= line == "#[test]" || line.starts_with("#[tokio::test");
        ignored |= line.starts_with("#[ignore");
        if let Some(rest) = line.strip_prefix("fn ").or(line.strip_prefix("async fn ")) {
            names.extend(rest.split('(').next().filter(|_| marked && !ignored));
            (marked, ignored) = (false, false);
        }
    }
    names
}

/// Follows the `mod` lines from `file`, whose own modules are in `directory`. So a file that is not compiled has no tests.
fn collect(file: &Path, directory: &Path, module: &str, found: &mut Vec<String>) {
    let Ok(source) = fs::read_to_string(file) else { return };
    found.extend(tests_in(&source).iter().map(|name| format!("{module}::{name}")));
    for line in source.lines().filter(|line| line.starts_with("mod ") || line.starts_with("pub")) {
        let Some(name) = line.split_once("mod ").and_then(|(_, name)| name.strip_suffix(';')) else { continue };
        let inner = directory.join(name);
        for file in [inner.with_extension("rs"), inner.join("mod.rs")] {
            collect(&file, &inner, &format!("{module}::{name}"), found);
        }
    }
}

/// Each as `::package::module::name`, with the package's directory for its name.
fn all_tests(root: &Path) -> Vec<String> {
    let entries = |directory: &Path| fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    let candidates = SOURCES.iter().map(|top| root.join(top)).flat_map(|top| entries(&top).chain([top]));
    let mut found = Vec::new();
    for package in candidates.filter(|directory| directory.join("Cargo.toml").exists()) {
        let mut roots = vec![package.join("src/lib.rs"), package.join("src/main.rs")];
        roots.extend(entries(&package.join("tests")).map(|it| if it.is_dir() { it.join("main.rs") } else { it }));
        for file in roots.iter().filter(|file| file.extension().is_some_and(|extension| extension == "rs")) {
            let mut module = format!("::{}", package.file_name().unwrap().display());
            if let Some(stem) = file.file_stem().filter(|stem| *stem != "lib" && *stem != "main") {
                module = format!("{module}::{}", stem.display());
            }
            collect(file, file.parent().unwrap(), &module, &mut found);
        }
    }
    found
}

/// What is wrong with the page. A name is the end of a test's path, with or without a module called `tests`.
fn faults(page: &str, tests: &[String]) -> Vec<String> {
    let plain = |path: &str| path.replace("::tests::", "::");
    let tests: Vec<_> = tests.iter().map(|test| plain(test)).collect();
    let rows: Vec<_> = page.lines().filter(|line| line.starts_with('|')).skip(2).collect();
    let mut faults = Vec::from_iter(rows.is_empty().then(|| "there is no table".to_owned()));
    for row in rows {
        let cell = row.trim_end().trim_end_matches('|').rsplit('|').next().unwrap_or_default();
        let names: Vec<_> = cell.split('`').skip(1).step_by(2).collect();
        if names.is_empty() {
            faults.push(format!("this row names no test: {row}"));
        }
        for name in names {
            let ending = plain(&format!("::{name}"));
            if !name.contains("::") || !tests.iter().any(|test| test.ends_with(&ending)) {
                faults.push(format!("there is no test {name}"));
            }
        }
    }
    faults
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn the_table_names_only_tests_that_exist() {
    let page = fs::read_to_string(root().join("docs/reference/conformance.md"))
        .expect("docs/reference/conformance.md can be read");
    let faults = faults(&page, &all_tests(root()));
    assert!(faults.is_empty(), "docs/reference/conformance.md:\n{}", faults.join("\n"));
}

#[test]
fn a_wrong_name_a_wrong_module_a_helper_and_an_empty_cell_are_noticed() {
    let tests = all_tests(root());
    let count =
        |cell| faults(&format!("| clause | behaviour | test |\n|---|---|---|\n| 1 | `a` | {cell} |"), &tests).len();
    assert_eq!(count("`sipp::aka_over_udp`, `interop::sipp::aka_over_tcp`, `crd::the_manual_names_every_field`"), 0);
    for cell in ["`sipp::aka_over`", "`ipp::aka_over_udp`", "`aka_over_udp`", "`sipp::whole_life`", "to do"] {
        assert_eq!(count(cell), 1, "{cell}");
    }
    assert_eq!(count("`sipp::aka_over_udp`, `wire::aka_over_udp`"), 1);
    assert_eq!(faults("# Conformance", &tests).len(), 1);
    assert_eq!(tests_in("#[test]\n#[ignore]\nfn a() {}\n// #[test]\nfn b() {}\n#[test]\nfn c() {}"), ["c"]);
}
