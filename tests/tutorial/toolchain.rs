//! Stands in for the tutorial's set-up, with what cargo has built for the tests.
//!
//! A real `cargo build` of the reader's project would compile all dependencies again, which takes minutes. Calling
//! `rustc` with the libraries beside this test takes seconds.

use std::path::{Path, PathBuf};

use memchr::memmem;

/// Shell functions for `tpersist` and for `cargo build`.
pub fn definitions() -> String {
    let test = std::env::current_exe().unwrap();
    let folder = test.parent().unwrap();
    // Cargo has just brought its build of the library up to date, so none that is newer can be stale.
    let modified = |path: &PathBuf| path.metadata().unwrap().modified().unwrap();
    let library = builds(folder, "timely_persist").max_by_key(modified).expect("no library");
    // Of several builds of serde only the library's own will do. Its metadata has the end of that one's name.
    let metadata = std::fs::read(library.with_extension("rmeta")).unwrap();
    let is_used = |path: &PathBuf| {
        let (_, hash) = path.file_stem().unwrap().to_str().unwrap().split_once('-').unwrap();
        memmem::find(&metadata, hash.as_bytes()).is_some()
    };
    let serde = builds(folder, "serde").find(is_used).expect("no serde");

    let tpersist = Path::new(env!("CARGO_BIN_EXE_tpersist"));
    let rustc = Path::new(env!("CARGO")).with_file_name("rustc");
    let [tpersist, rustc, folder, library, serde] = [tpersist, &rustc, folder, &library, &serde]
        .map(|path| shlex::try_quote(path.to_str().unwrap()).unwrap());
    format!(
        r#"tpersist() {{ {tpersist} "$@"; }}
        cargo() {{
            [ "$*" = "build --quiet" ] && mkdir -p target/debug &&
            {rustc} --edition 2024 src/main.rs -o target/debug/shop -C strip=debuginfo \
                -L dependency={folder} --extern timely_persist={library} --extern serde={serde}
        }}"#
    )
}

/// Every build of a crate in cargo's folder of dependencies.
fn builds(folder: &Path, name: &str) -> impl Iterator<Item = PathBuf> {
    let prefix = format!("lib{name}-");
    folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(move |path| {
        let file = path.file_name().unwrap().to_string_lossy();
        file.starts_with(&prefix) && file.ends_with(".rlib")
    })
}
