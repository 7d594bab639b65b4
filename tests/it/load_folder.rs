//! Loads into folders of files.

use std::path::{Path, PathBuf};

use timely_persist::load::{ExportFormat, Load};
use timely_persist::{ErrorKind, Store, timely};

use crate::load_tables::{fence, ints, numbers, run};
use crate::support::assert_error;

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        std::fs::read_dir(folder).into_iter().flatten().map(|file| file.unwrap().path()).collect();
    files.sort();
    files
}

fn texts(folder: &Path) -> Vec<String> {
    files(folder).iter().map(|path| std::fs::read_to_string(path).unwrap()).collect()
}

#[test]
fn a_folder_gets_one_file_of_net_changes_for_each_step() {
    let (store, folder) = (Store::in_memory().unwrap(), tempfile::tempdir().unwrap());
    let (load, table) = (Load::to(folder.path().to_str().unwrap()), folder.path().join("n"));
    let lines = load.clone().format(ExportFormat::JsonLines);
    for (values, diffs) in [([1, 2], [2, 0]), ([1, 2], [0, 0]), ([1, 3], [-1, 1])] {
        numbers(&store, "n", &values, &diffs);
        run(&lines, &store, "n").unwrap();
    }
    assert_eq!(
        texts(&table),
        ["{\"n\":1,\"_diff\":2}\n", "{\"n\":1,\"_diff\":-1}\n{\"n\":3,\"_diff\":1}\n"]
    );
    assert_error(run(&load, &store, "n"), ErrorKind::Conflict, &["another format"]);
    std::fs::remove_file(&files(&table)[0]).unwrap();
    assert_error(run(&lines, &store, "n"), ErrorKind::Conflict, &["removed", "Load::replace"]);
    std::fs::write(table.join("notes.txt"), "mine").unwrap();
    assert_error(run(&load.clone().replace(), &store, "n"), ErrorKind::Conflict, &["notes.txt"]);
    std::fs::remove_file(table.join("notes.txt")).unwrap();
    run(&load.clone().replace(), &store, "n").unwrap();
    let [file] = &files(&table)[..] else { panic!("{:?}", files(&table)) };
    let reader = parquet::arrow::arrow_reader::ParquetRecordBatchReader::try_new(
        std::fs::File::open(file).unwrap(),
        9,
    );
    assert_eq!(reader.unwrap().next().unwrap().unwrap().columns(), [ints(&[1, 3]), ints(&[1, 1])]);

    let names = ["N", "..", "../n", "a/b", "a_b", "_tpersist", &"x".repeat(200)];
    names.iter().for_each(|name| _ = numbers(&store, name, &[1], &[1]));
    load.run(timely::Config::thread(), &store, names).unwrap();
    assert_eq!(files(folder.path()).len(), names.len() + 2);
    fence(&load);
}

#[test]
fn a_pending_file_counts_exactly_if_it_was_published() {
    for published in [false, true] {
        let (store, folder) = (Store::in_memory().unwrap(), tempfile::tempdir().unwrap());
        let load = Load::to(folder.path().to_str().unwrap()).format(ExportFormat::JsonLines);
        let (path, table) = (folder.path().join("_tpersist/n.progress"), folder.path().join("n"));
        let [mut before, after] = [1, 2].map(|n| {
            numbers(&store, "n", &[n], &[1]);
            run(&load, &store, "n").unwrap();
            serde_json::from_slice::<serde_json::Value>(&std::fs::read(&path).unwrap()).unwrap()
        });
        let (file, expected) = (files(&table).remove(1), texts(&table));
        let name = file.file_name().unwrap().to_str();
        before["pending"] =
            serde_json::json!({"file": name, "progress": after["progress"], "files": 2});
        std::fs::write(&path, before.to_string()).unwrap();
        if !published {
            std::fs::remove_file(file).unwrap();
        }
        assert_eq!(run(&load, &store, "n").unwrap().inserted, u64::from(!published));
        assert_eq!(texts(&table), expected);
    }
}
