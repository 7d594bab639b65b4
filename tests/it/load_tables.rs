//! What every built-in database must do, and the run of that for SQLite.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use timely_persist::arrow_array::{
    ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray, UInt64Array,
};
use timely_persist::load::{BadValues, Load, Loaded, LoaderKind};
use timely_persist::timely::order::Product;
use timely_persist::timely::progress::Antichain;
use timely_persist::{
    Arrow, Description, ErrorKind, Result, Schema, Shard, Store, UpdateBatch, timely,
};

use crate::support::{assert_error, contents, eventually, never_inline};

/// A database, and statements whose rows come as lines of cells with `|` between.
pub struct Database<'a> {
    pub load: Load,
    pub sql: &'a (dyn Fn(&str) -> String + Sync),
}

pub fn run(load: &Load, store: &Store, shard: &str) -> Result<Loaded> {
    load.run(timely::Config::process(2), store, [shard]).map(|mut all| all.remove(0))
}

/// Commits rows at the shard's upper, making or widening the shard as needed.
pub fn append(
    store: &Store,
    name: &str,
    columns: &[(&str, ArrayRef)],
    diffs: &[i64],
) -> Shard<Arrow, u64> {
    let columns = columns.iter().map(|(name, array)| (name, Arc::clone(array), true));
    append_rows(store, name, RecordBatch::try_from_iter_with_nullable(columns).unwrap(), diffs)
}

pub fn append_rows(
    store: &Store,
    name: &str,
    rows: RecordBatch,
    diffs: &[i64],
) -> Shard<Arrow, u64> {
    let schema = Schema::new(rows.schema().fields().iter().cloned()).unwrap();
    let shard =
        store.open_shard::<u64>(name).or_else(|_| store.arrow_shard(name, &schema)).unwrap();
    shard.evolve(&schema).unwrap();
    let time = shard.upper().unwrap()[0];
    let description = Description::between(time, time + 1);
    let mut builder = shard.batch_with(description.clone(), &Default::default()).unwrap();
    builder.add_batch(&UpdateBatch::new(rows, time).with_diffs(diffs.to_vec()).unwrap()).unwrap();
    let _ = shard.compare_and_append(&[&builder.finish().unwrap()], &description).unwrap();
    shard
}

pub fn ints(values: &[i64]) -> ArrayRef {
    Arc::new(Int64Array::from(values.to_vec()))
}

pub fn numbers(store: &Store, name: &str, values: &[i64], diffs: &[i64]) -> Shard<Arrow, u64> {
    append(store, name, &[("n", ints(values))], diffs)
}

impl Database<'_> {
    pub fn conform(&self) {
        self.follows_random_changes();
        self.follows_added_and_widened_columns();
        self.follows_product_times();
        self.keeps_a_hold_and_reloads_without_it();
        self.touches_no_foreign_table_unasked();
        self.refuses_missing_rows_and_negative_counts();
        self.takes_any_name();
        self.keeps_every_digit();
        self.fences_the_earlier_of_two_loads();
    }

    fn column(&self, table: &str) -> String {
        (self.sql)(&format!("SELECT n FROM {table} ORDER BY 1")).replace('\n', " ")
    }

    fn follows_random_changes(&self) {
        let (store, mut random) = (Store::in_memory().unwrap(), fastrand::Rng::with_seed(7));
        let shard = store.shard::<(u32, Option<String>), u64>("random").unwrap();
        let mut counts = BTreeMap::new();
        for time in 0..12 {
            let description = Description::between(time, time + 1);
            let options = if time % 2 == 0 { never_inline() } else { Default::default() };
            let mut builder = shard.batch_with(description.clone(), &options).unwrap();
            for _ in 0..random.usize(..30) {
                let row = (random.u32(..8), random.bool().then(|| random.u8(..2).to_string()));
                let (count, wanted) = (counts.entry(row.clone()).or_insert(0), random.i64(0..4));
                builder.add(&row, time, wanted - std::mem::replace(count, wanted)).unwrap();
            }
            let _ = shard.compare_and_append(&[&builder.finish().unwrap()], &description).unwrap();
            if time % 3 != 1 {
                run(&self.load, &store, "random").unwrap();
                let line = |((n, text), count): ((u32, Option<String>), i64)| {
                    vec![format!("{n}|{}", text.unwrap_or_default()); count as usize]
                };
                let mut actual: Vec<_> =
                    (self.sql)("SELECT * FROM random").lines().map(String::from).collect();
                actual.sort();
                assert_eq!(
                    actual,
                    contents(&shard, time).into_iter().flat_map(line).collect::<Vec<_>>()
                );
            }
        }
        assert_eq!(run(&self.load, &store, "random").unwrap().commits, 0);
    }

    fn follows_added_and_widened_columns(&self) {
        let store = Store::in_memory().unwrap();
        let check = |expected: &str| {
            run(&self.load, &store, "grows").unwrap();
            assert_eq!((self.sql)("SELECT * FROM grows ORDER BY 1"), expected);
        };
        append(&store, "grows", &[("n", Arc::new(Int32Array::from(vec![1, 2, 3])))], &[1, 1, 1]);
        check("1\n2\n3");
        append(&store, "grows", &[("n", Arc::new(Int32Array::from(vec![3])))], &[-1]);
        check("1\n2");
        let more = Arc::new(Float64Array::from(vec![None, Some(1e21)]));
        append(
            &store,
            "grows",
            &[("n", Arc::new(Int32Array::from(vec![2, 4]))), ("m", more)],
            &[-1, 1],
        );
        run(&self.load, &store, "grows").unwrap();
        assert_eq!(self.column("grows"), "1 4");
        append(
            &store,
            "grows",
            &[("n", ints(&[5 << 32])), ("m", Arc::new(StringArray::from(vec!["x"])))],
            &[1],
        );
        check("1|\n4|1e21\n21474836480|x");
        append(
            &store,
            "grows",
            &[("n", ints(&[4])), ("m", Arc::new(StringArray::from(vec!["1e21"])))],
            &[-1],
        );
        check("1|\n21474836480|x");
    }

    fn follows_product_times(&self) {
        let (store, at) = (Store::in_memory().unwrap(), Product::<u64, u64>::new);
        let shard = store.shard::<u32, Product<u64, u64>>("product").unwrap();
        let (first, second) =
            (Antichain::from(vec![at(2, 0), at(0, 2)]), Antichain::from_elem(at(3, 3)));
        let updates = [(1, at(0, 1), 1), (2, at(1, 0), 1), (2, at(1, 1), -1)];
        shard
            .append(Description::new(Antichain::from_elem(at(0, 0)), first.clone()), updates)
            .unwrap();
        run(&self.load, &store, "product").unwrap();
        assert_eq!((self.sql)("SELECT * FROM product"), "1");
        shard
            .append(Description::new(first, second), [(1, at(0, 5), -1), (3, at(2, 0), 1)])
            .unwrap();
        assert_eq!(run(&self.load, &store, "product").unwrap().deleted, 1);
        assert_eq!((self.sql)("SELECT * FROM product"), "3");
    }

    fn keeps_a_hold_and_reloads_without_it(&self) {
        let store = Store::in_memory().unwrap();
        let shard = numbers(&store, "held", &[1, 2], &[1, 1]);
        run(&self.load, &store, "held").unwrap();
        numbers(&store, "held", &[1, 3], &[-1, 1]);
        assert_eq!(shard.downgrade_since(&1).unwrap()[0], 0);
        assert_eq!(run(&self.load, &store, "held").unwrap().inserted, 1);
        numbers(&store, "held", &[2, 4], &[-1, 1]);
        let hold = shard.info().unwrap().holds.into_keys().next().unwrap();
        assert!(hold.starts_with("load to ") && !hold.contains("s3cret"), "{hold}");
        shard.release_hold(&hold).unwrap();
        assert_eq!(shard.downgrade_since(&2).unwrap()[0], 2);
        assert_eq!(run(&self.load, &store, "held").unwrap().inserted, 2);
        assert_eq!(self.column("held"), "3 4");
    }

    fn touches_no_foreign_table_unasked(&self) {
        let store = Store::in_memory().unwrap();
        let refused = |store: &Store, why: &str| {
            assert_error(
                run(&self.load, store, "theirs"),
                ErrorKind::Conflict,
                &[why, "Load::replace"],
            );
            run(&self.load.clone().replace(), store, "theirs").unwrap();
            assert_eq!(run(&self.load, store, "theirs").unwrap().commits, 0);
            assert_eq!(self.column("theirs"), "1");
        };
        numbers(&store, "theirs", &[1], &[1]);
        (self.sql)("CREATE TABLE theirs (n bigint)");
        refused(&store, "no load of this shard made it");
        (self.sql)("DROP TABLE theirs");
        refused(&store, "has been removed");
        (self.sql)("DROP TABLE theirs");
        (self.sql)("CREATE TABLE theirs (n bigint)");
        refused(&store, "no load of this shard made it");
        let shard = store.open_shard::<u64>("theirs").unwrap();
        shard.info().unwrap().holds.keys().for_each(|hold| shard.release_hold(hold).unwrap());
        store.delete_shard("theirs").unwrap();
        numbers(&store, "theirs", &[1], &[1]);
        refused(&store, "an earlier shard");
        let other = Store::in_memory().unwrap();
        numbers(&other, "theirs", &[1], &[1]);
        refused(&other, "another store");
        (self.sql)(
            "UPDATE _tpersist_progress SET format = 2, progress = '?' WHERE shard = 'theirs'",
        );
        assert_error(
            run(&self.load.clone().replace(), &other, "theirs"),
            ErrorKind::NewerFormat,
            &["upgrade"],
        );
    }

    fn refuses_missing_rows_and_negative_counts(&self) {
        let store = Store::in_memory().unwrap();
        numbers(&store, "lacks", &[1, 2], &[2, 1]);
        run(&self.load, &store, "lacks").unwrap();
        numbers(&store, "lacks", &[1, 3], &[-3, 1]);
        assert_error(
            run(&self.load, &store, "lacks"),
            ErrorKind::BadData,
            &["retracted row", "Load::replace"],
        );
        let replace = self.load.clone().replace();
        assert_error(
            run(&replace, &store, "lacks"),
            ErrorKind::BadData,
            &["(n = 1)", "negative count"],
        );
        assert_eq!(self.column("lacks"), "1 1 2");
    }

    fn takes_any_name(&self) {
        let (store, long) = (Store::in_memory().unwrap(), "é".repeat(40));
        let (first, second) = (format!("{long}1"), format!("{long}2"));
        let names = [
            "Name",
            "name",
            "a\"; --'",
            &first,
            &second,
            "_tpersist_progress",
            "sqlite_x",
            "pg_class",
        ];
        let columns = names
            .iter()
            .chain(&["ctid", "xmin", "_rowid_", "rowid", "diff", "c0", "", "a\0b", "t", "hash"]);
        let columns: Vec<_> = columns.zip(0..).map(|(&name, n)| (name, ints(&[n, -1]))).collect();
        for diffs in [[1, 1], [0, -1]] {
            names.iter().for_each(|name| _ = append(&store, name, &columns, &diffs));
            self.load.run(timely::Config::thread(), &store, names).unwrap();
        }
        let loaded = self.load.run(timely::Config::thread(), &store, names).unwrap();
        assert_eq!(loaded[0].table, "Name");
        for table in loaded.iter().map(|loaded| loaded.table.replace('"', "\"\"")) {
            let schema =
                if table == "pg_class" && loaded[1].table == "name" { "public." } else { "" };
            let expected: Vec<_> = (0..columns.len()).map(|n| n.to_string()).collect();
            assert_eq!(
                (self.sql)(&format!("SELECT * FROM {schema}\"{table}\"")),
                expected.join("|")
            );
        }
    }

    /// Case L4.
    fn keeps_every_digit(&self) {
        use timely_persist::arrow_array::Decimal128Array;
        let store = Store::in_memory().unwrap();
        let decimals =
            Decimal128Array::from(vec![-(10i128.pow(38) - 1), 5]).with_precision_and_scale(38, 3);
        let columns = [
            ("n", ints(&[i64::MIN, (1 << 53) + 1])),
            ("u", Arc::new(UInt64Array::from(vec![u64::MAX, (1 << 53) + 1])) as _),
            ("d", Arc::new(decimals.unwrap()) as _),
        ];
        append(&store, "digits", &columns, &[1, 1]);
        run(&self.load, &store, "digits").unwrap();
        let expected = "-9223372036854775808|18446744073709551615|-99999999999999999999999999999999999.999\n\
                        9007199254740993|9007199254740993|0.005";
        assert_eq!((self.sql)("SELECT * FROM digits ORDER BY 1"), expected);
        append(&store, "digits", &columns, &[-1, -1]);
        assert_eq!(run(&self.load, &store, "digits").unwrap().deleted, 2);
    }

    /// Case L2. The second of the three values is one that the destination cannot hold.
    pub fn nulls_bad_values_only_if_asked(&self, values: ArrayRef) {
        let (store, columns) =
            (Store::in_memory().unwrap(), [("n", ints(&[1, 2, 3])), ("odd", values)]);
        append(&store, "bad", &columns, &[1, 2, 1]);
        let words = ["shard `bad`", "column `odd`", "n = 2", "BadValues::Null"];
        assert_error(run(&self.load, &store, "bad"), ErrorKind::BadData, &words);
        assert_eq!(
            run(&self.load.clone().bad_values(BadValues::Null), &store, "bad").unwrap().nulled,
            2
        );
        assert_eq!(self.column("bad WHERE odd IS NULL"), "2 2");
        append(&store, "bad", &columns, &[0, -1, 0]);
        assert_eq!(run(&self.load, &store, "bad").unwrap().nulled, 2);
        assert_eq!(self.column("bad"), "1 2 3");
    }

    fn fences_the_earlier_of_two_loads(&self) {
        fence(&self.load);
        assert_eq!(self.column("fenced"), "1 2 3");
    }
}

/// Starts a load that follows, and then another.
pub fn fence(load: &Load) {
    let (store, idle) = (Store::in_memory().unwrap(), Arc::new(AtomicBool::new(false)));
    let (shard, idling) = (numbers(&store, "fenced", &[1], &[1]), Arc::clone(&idle));
    let follow = load.clone().follow_while(move || {
        idling.store(true, SeqCst);
        true
    });
    std::thread::scope(|scope| {
        let earlier = scope.spawn(|| run(&follow, &store, "fenced"));
        eventually("the first load is idle", || idle.load(SeqCst));
        numbers(&store, "fenced", &[2], &[1]);
        eventually("it follows", || shard.info().unwrap().holds.values().eq([&1.into()]));
        assert_eq!(run(load, &store, "fenced").unwrap().commits, 0);
        numbers(&store, "fenced", &[3], &[1]);
        assert_error(earlier.join().unwrap(), ErrorKind::Conflict, &["fenced and stops"]);
    });
    assert_eq!(run(load, &store, "fenced").unwrap().inserted, 1);
}

pub fn sqlite(path: &Path, sql: &str) -> String {
    use rusqlite::types::Value;
    let connection = rusqlite::Connection::open(path).unwrap();
    let mut statement = connection.prepare(sql).unwrap();
    let width = statement.column_count();
    let cell = |value| match value {
        Value::Null => String::new(),
        Value::Integer(number) => number.to_string(),
        Value::Text(text) => text,
        other => format!("{other:?}"),
    };
    let line = |row: &rusqlite::Row| {
        Ok((0..width).map(|at| cell(row.get_unwrap(at))).collect::<Vec<_>>().join("|"))
    };
    statement.query_map([], line).unwrap().map(Result::unwrap).collect::<Vec<_>>().join("\n")
}

#[test]
fn sqlite_conforms_with_both_loaders() {
    for loader in [LoaderKind::Direct, LoaderKind::Insert] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out.db");
        let load = Load::to(format!("sqlite://{}", path.display())).loader(loader);
        let database = Database { load, sql: &|sql| sqlite(&path, sql) };
        database.conform();
        database.nulls_bad_values_only_if_asked(Arc::new(Float64Array::from(vec![
            -0.0,
            f64::NAN,
            f64::INFINITY,
        ])));
    }
}
