//! Tells the data in a folder from what lies beside it: a README, checksums, an editor's backup.
//!
//! A file that the user names is always read. Of a folder's files, some are known by their names to be no
//! data. Others are only unlike the rest, and are left out if they share no column with the shard.

use std::collections::HashMap;
use std::path::Path;

const NOTE_NAMES: &[&str] = &[
    "authors",
    "changelog",
    "changes",
    "citation",
    "codebook",
    "copying",
    "licence",
    "license",
    "manifest",
    "notes",
    "notice",
    "readme",
    "todo",
];

const OTHER_EXTENSIONS: &[&str] = &[
    "bak",
    "bat",
    "cff",
    "crc",
    "crdownload",
    "doc",
    "docx",
    "gif",
    "htm",
    "html",
    "ini",
    "ipynb",
    "jpeg",
    "jpg",
    "js",
    "lock",
    "markdown",
    "md",
    "md5",
    "orig",
    "part",
    "pdf",
    "png",
    "py",
    "r",
    "rmd",
    "rst",
    "rtf",
    "sh",
    "sha1",
    "sha256",
    "sql",
    "svg",
    "swp",
    "tmp",
    "toml",
    "xml",
    "yaml",
    "yml",
];

/// A file's name in lower case and without that of its compression, as its stem and its extension.
fn split(path: &Path) -> (String, String) {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name =
        [".gz", ".zst", ".zstd"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(&name);
    let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
    (stem.to_owned(), extension.to_owned())
}

/// Whether a file's name says that it holds no rows.
pub(super) fn is_note(path: &Path) -> bool {
    let (stem, extension) = split(path);
    let is_named = |name: &&str| stem.split(['_', '-', '.', ' ']).next() == Some(name);
    OTHER_EXTENSIONS.contains(&&*extension)
        || (matches!(&*extension, "" | "txt") && NOTE_NAMES.iter().any(is_named))
        || matches!((&*stem, &*extension), ("thumbs", "db") | ("datapackage", "json"))
        || stem.starts_with("~$")
        || extension.ends_with('~')
}

/// The family of formats that a file's name suggests, if any. Typed ones come last.
pub(super) fn family(path: &Path) -> Option<u8> {
    match &*split(path).1 {
        "json" => Some(0),
        "jsonl" | "ndjson" => Some(1),
        "csv" | "tsv" | "tab" => Some(2),
        "parquet" | "pq" | "arrow" | "feather" | "ipc" => Some(3),
        _ => None,
    }
}

/// The family that most of these files are of.
pub(super) fn usual_family<'a>(paths: impl Iterator<Item = &'a Path>) -> Option<u8> {
    let mut counts = HashMap::<u8, usize>::new();
    paths.filter_map(family).for_each(|family| *counts.entry(family).or_default() += 1);
    counts.into_iter().max_by_key(|(family, count)| (*count, *family)).map(|(family, _)| family)
}
