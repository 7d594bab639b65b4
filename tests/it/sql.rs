//! `tpersist sql` against SQLite and, in the module of that name, a real PostgreSQL.

mod connections;
mod postgres;

use rusqlite::Connection;
use timely_persist::{Appended, Description, Store};

use crate::command::Sandbox;

/// A shard's rows as sorted lines of CSV.
fn rows(sandbox: &Sandbox, shard: &str) -> Vec<String> {
    let csv = sandbox.out(&format!("export data {shard}"));
    let mut rows: Vec<_> = csv.lines().skip(1).map(String::from).collect();
    rows.sort();
    rows
}

/// The first cell of each row.
fn ids(sandbox: &Sandbox, shard: &str) -> String {
    let first = |row: &String| row.split(',').next().unwrap().to_owned();
    rows(sandbox, shard).iter().map(first).collect::<Vec<_>>().join(" ")
}

fn types(sandbox: &Sandbox, shard: &str) -> String {
    let shard = sandbox.inspect(&format!("data {shard}"));
    let columns = shard["columns"].as_array().unwrap().iter();
    columns.map(|column| column["type"].as_str().unwrap()).collect::<Vec<_>>().join("; ")
}

/// A database, and the means to ingest its tables into shards of the same names.
struct Source<'a> {
    sandbox: &'a Sandbox,
    url: String,
    execute: &'a dyn Fn(&str),
}

impl Source<'_> {
    fn line(&self, table: &str, flags: &str) -> String {
        format!("sql data {table} --from '{}' --table {table} --workers 2 {flags}", self.url)
    }

    /// Runs `sql`, and ingests twice: the second time must find nothing new.
    #[track_caller]
    fn sync(&self, sql: &str, table: &str, flags: &str) -> String {
        (self.execute)(sql);
        let said = self.sandbox.says(&self.line(table, flags), 0, &[]);
        let again = self.sandbox.says(&self.line(table, flags), 0, &["nothing new"]);
        assert!(!again.contains("left out"), "{again}");
        said
    }

    /// Makes a shard's saved state that of the first release, which did not note the columns.
    fn forget_column_types(&self, shard: &str) {
        let store = Store::open(self.sandbox.path("data")).unwrap();
        let shard = store.open_shard::<u64>(shard).unwrap();
        let (Some(mut saved), upper) = shard.checkpoint::<serde_json::Value>().unwrap() else {
            panic!()
        };
        saved["state"].as_object_mut().unwrap().remove("columns").unwrap();
        let next = Description::between(upper[0], upper[0] + 1);
        let batch =
            shard.batch(next.clone()).unwrap().finish().unwrap().with_checkpoint(&saved).unwrap();
        assert_eq!(shard.compare_and_append(&[&batch], &next).unwrap(), Appended::Committed);
    }

    #[track_caller]
    fn refuses(&self, sql: &str, table: &str, flags: &str, words: &[&str]) {
        (self.execute)(sql);
        self.sandbox.says(&self.line(table, flags), 1, words);
    }
}

fn with_sqlite(test: impl FnOnce(&Source<'_>)) {
    let sandbox = Sandbox::new();
    let database = Connection::open(sandbox.path("shop.db")).unwrap();
    let execute = |sql: &str| database.execute_batch(sql).unwrap();
    test(&Source { sandbox: &sandbox, url: "sqlite://shop.db".into(), execute: &execute });
}

/// Runs each of these on SQLite. `postgres` runs them all on one server.
macro_rules! on_both {
    ($($case:ident),*) => {
        const CASES: &[fn(&Source<'_>)] = &[$($case),*];
        mod sqlite {
            $(#[test] fn $case() { super::with_sqlite(super::$case) })*
        }
    };
}

on_both!(
    row_at_the_saved_cursor_arrives_once,
    late_commit_within_the_lookback_arrives_once,
    no_row_falls_below_the_saved_precision,
    text_timestamps_compare_as_instants,
    null_cursors_are_stored_once_and_counted,
    run_without_rows_keeps_the_state,
    upsert_goes_by_the_primary_key_and_deletes,
    columns_follow_the_table,
    renamed_and_dropped_columns_repeat_no_row,
    renamed_column_tells_later_rows_apart,
    state_without_column_types_goes_on,
    nulls_in_a_named_key_are_reported,
    odd_names_and_views_work,
    another_table_is_refused
);

fn row_at_the_saved_cursor_arrives_once(source: &Source<'_>) {
    let create = "CREATE TABLE ties (id int, at bigint); INSERT INTO ties VALUES (1, 9), (2, 10)";
    source.sync(create, "ties", "--cursor at --checkpoint-rows 1");
    source.sync("INSERT INTO ties VALUES (3, 10), (2, 10), (4, 11)", "ties", "--cursor at");
    assert_eq!(ids(source.sandbox, "ties"), "1 2 2 3 4");
}

fn late_commit_within_the_lookback_arrives_once(source: &Source<'_>) {
    let cases = [
        ("smallint", "40000", ["100", "95", "90"], "1 2 3"),
        ("decimal(9,2)", "5", ["100.25", "95.25", "95.24"], "1 2"),
        ("date", "36h", ["'2024-03-01'", "'2024-02-28'", "'2024-02-27'"], "1 2"),
        (
            "timestamp",
            "10m",
            ["'2024-03-01 00:05:00'", "'2024-02-29 23:55:00'", "'2024-02-29 23:54:59.999999'"],
            "1 2",
        ),
    ];
    for (case, (kind, lookback, [first, late, later], expected)) in cases.into_iter().enumerate() {
        let table = &format!("late{case}");
        let flags = &format!("--cursor at --lookback {lookback} --checkpoint-rows 1");
        let insert = format!("INSERT INTO {table} VALUES");
        let create = format!("CREATE TABLE {table} (id int, at {kind}); {insert} (1, {first})");
        source.sync(&create, table, flags);
        source.sync(&format!("{insert} (2, {late}), (3, {later})"), table, flags);
        assert_eq!(ids(source.sandbox, table), expected, "{kind}");
    }
}

fn no_row_falls_below_the_saved_precision(source: &Source<'_>) {
    let cases = [
        ("timestamptz", "'2024-01-01 10:00:00.000001+00'", "'2024-01-01 10:00:00.000002+00'"),
        ("bigint", "9007199254740995", "9007199254740996"),
        ("double precision", "0.1", "0.10000000000000002"),
        ("real", "0.1", "0.2"),
        ("numeric", "1.5", "1.500000000001"),
        ("text", "'Z''s \\'", "'a'"),
        ("time", "'10:00:00.000001'", "'10:00:00.000002'"),
    ];
    for (case, (kind, first, next)) in cases.into_iter().enumerate() {
        let table = &format!("fine{case}");
        let insert = format!("INSERT INTO {table} VALUES");
        let create = format!("CREATE TABLE {table} (id int, at {kind}); {insert} (1, {first})");
        source.sync(&create, table, "--cursor at");
        source.sync(&format!("{insert} (3, {next}), (2, {first})"), table, "--cursor at");
        assert_eq!(ids(source.sandbox, table), "1 2 3", "{kind}");
    }
}

fn text_timestamps_compare_as_instants(source: &Source<'_>) {
    let create = "CREATE TABLE zones (id int, at text); INSERT INTO zones VALUES
        (1, '2024-01-02T09:00:00+10:00'), (2, '2024-01-01 23:30:00'), (3, '2024-01-01'),
        (4, '2024-01-02T00:00:00.000000002Z'), (5, '2024-01-02T00:00:00Z')";
    source.sync(create, "zones", "--cursor at");
    let more = "INSERT INTO zones VALUES
        (6, '2024-01-01T16:00:00.000000003-08:00'), (0, '2024-01-02 00:00:00.000000001')";
    source.sync(more, "zones", "--cursor at");
    assert_eq!(ids(source.sandbox, "zones"), "1 2 3 4 5 6");
    let junk = "INSERT INTO zones VALUES (7, 'unknown')";
    source.refuses(junk, "zones", "--cursor at", &["`at`", "unknown", "could be missed"]);
}

fn null_cursors_are_stored_once_and_counted(source: &Source<'_>) {
    let create = "CREATE TABLE nulls (id int, at int); INSERT INTO nulls VALUES (1, NULL), (2, 5)";
    assert!(source.sync(create, "nulls", "--cursor at").contains("1 row with a null cursor"));
    source.sync("INSERT INTO nulls VALUES (3, NULL), (1, NULL)", "nulls", "--cursor at");
    assert_eq!(ids(source.sandbox, "nulls"), "1 1 2 3");
}

fn run_without_rows_keeps_the_state(source: &Source<'_>) {
    source.sync("CREATE TABLE quiet (id int)", "quiet", "--cursor id");
    source.sync("INSERT INTO quiet VALUES (7)", "quiet", "--cursor id");
    let before = source.sandbox.inspect("data quiet");
    source.sync("DELETE FROM quiet", "quiet", "--cursor id");
    let after = source.sandbox.inspect("data quiet");
    assert_eq!(after["checkpoint"]["state"]["highest"]["value"], "7");
    assert_eq!((&before["upper"], &before["checkpoint"]), (&after["upper"], &after["checkpoint"]));
}

fn upsert_goes_by_the_primary_key_and_deletes(source: &Source<'_>) {
    let flags = "--cursor at --mode upsert --deleted-when gone";
    let create = "CREATE TABLE keyed (a int, b int, at int, gone boolean, PRIMARY KEY (b, a));
        INSERT INTO keyed VALUES (1, 1, 5, false), (2, 1, 5, false)";
    source.sync(create, "keyed", flags);
    assert_eq!(source.sandbox.inspect("data keyed")["key"], serde_json::json!(["b", "a"]));
    // Each change has the cursor of the one before, so the later arrival decides.
    source.sync("UPDATE keyed SET gone = true WHERE a = 1", "keyed", flags);
    assert_eq!(ids(source.sandbox, "keyed"), "2");
    source.sync("UPDATE keyed SET gone = false", "keyed", flags);
    assert_eq!(ids(source.sandbox, "keyed"), "1 2");
}

fn columns_follow_the_table(source: &Source<'_>) {
    let create =
        "CREATE TABLE moving (id int, old text); INSERT INTO moving VALUES (1, 'x'), (2, NULL)";
    source.sync(create, "moving", "--cursor id");
    let alter = "ALTER TABLE moving ADD new date; ALTER TABLE moving DROP old;
        INSERT INTO moving VALUES (3, '2024-02-29')";
    source.sync(alter, "moving", "--cursor id");
    assert_eq!(rows(source.sandbox, "moving"), ["1,x,", "2,,", "3,,2024-02-29"]);
}

fn renamed_and_dropped_columns_repeat_no_row(source: &Source<'_>) {
    // More rows than a state can hold fingerprints of, and then fewer.
    for (table, count) in [("many", 2500), ("few", 3)] {
        let (flags, alter) = ("--cursor at --lookback 5", format!("ALTER TABLE {table}"));
        let create = format!(
            "CREATE TABLE {table} (id int, at int, a text, z int); INSERT INTO {table}
             WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < {count})
             SELECT id, nullif(id % 3, 0), 'x', id FROM n"
        );
        source.sync(&create, table, flags);
        let steps = [
            (format!("{alter} RENAME a TO b"), "`a`"),
            (format!("{alter} DROP z"), "`z`"),
            (format!("{alter} RENAME b TO a"), "`b`"),
            (format!("{alter} ADD z int DEFAULT 7; {alter} DROP a"), "`a`"),
        ];
        for (added, (change, name)) in (1..).zip(steps) {
            let text = ["b", "b", "a", "z"][added - 1];
            let insert = format!("INSERT INTO {table} (id, at, {text}) VALUES (-{added}, 2, '1')");
            let said = source.sync(&format!("{change}; {insert}"), table, flags);
            assert_eq!(said.matches(name).count(), 1, "{said}");
            assert_eq!(rows(source.sandbox, table).len(), count + added, "{change}");
        }
    }
}

fn renamed_column_tells_later_rows_apart(source: &Source<'_>) {
    let create = "CREATE TABLE log (day int, a text); INSERT INTO log VALUES (1, 'x')";
    source.sync(create, "log", "--cursor day");
    source.sync(
        "ALTER TABLE log RENAME a TO b; INSERT INTO log VALUES (2, 'y')",
        "log",
        "--cursor day",
    );
    let new_one_first = "DELETE FROM log; INSERT INTO log VALUES (2, 'new'), (2, 'y')";
    source.sync(new_one_first, "log", "--cursor day");
    assert_eq!(rows(source.sandbox, "log"), ["1,x,", "2,,new", "2,,y"]);
}

fn state_without_column_types_goes_on(source: &Source<'_>) {
    let create = "CREATE TABLE aged (id int, a text); INSERT INTO aged VALUES (1, 'x')";
    source.sync(create, "aged", "--cursor id");
    source.forget_column_types("aged");
    source.sync(
        "ALTER TABLE aged RENAME a TO b; INSERT INTO aged VALUES (2, 'y')",
        "aged",
        "--cursor id",
    );
    assert_eq!(rows(source.sandbox, "aged"), ["1,x,", "2,,y"]);
}

fn nulls_in_a_named_key_are_reported(source: &Source<'_>) {
    let create =
        "CREATE TABLE mail (rev int, who text); INSERT INTO mail VALUES (1, NULL), (2, NULL)";
    let said = source.sync(create, "mail", "--cursor rev --mode upsert --key who");
    assert_eq!(said.matches("has nulls").count(), 1, "{said}");
    assert_eq!(ids(source.sandbox, "mail"), "2");
}

const UPSERT: &str = "--cursor rev --mode upsert";

/// Checks a key whose column has the type `kind`, to which all of `spellings` are the same.
fn respelled_key_stays_one_row(source: &Source<'_>, table: &str, kind: &str, spellings: [&str; 3]) {
    let [first, second, third] = spellings;
    let flags = &format!("{UPSERT} --deleted-when gone");
    let create = format!(
        "CREATE TABLE {table} (rev int, id {kind}, day date, gone boolean, PRIMARY KEY (day, id));
         INSERT INTO {table} VALUES (1, '{first}', '2024-01-01', NULL), (2, '{first}', '2024-01-02', NULL)"
    );
    source.sync(&create, table, flags);
    source.sync(
        &format!("UPDATE {table} SET id = '{second}', rev = 3 WHERE rev = 1"),
        table,
        flags,
    );
    let other = format!("2,{first},2024-01-02,");
    assert_eq!(rows(source.sandbox, table), [other.clone(), format!("3,{second},2024-01-01,")]);
    let delete = format!("UPDATE {table} SET id = '{third}', rev = 4, gone = true WHERE rev = 3");
    source.sync(&delete, table, flags);
    assert_eq!(rows(source.sandbox, table), [other]);
}

#[test]
fn keys_of_sqlite_follow_their_collation() {
    with_sqlite(|source| {
        respelled_key_stays_one_row(source, "a", "text COLLATE NOCASE", ["Ada", "ADA", "ada"]);
        respelled_key_stays_one_row(source, "b", "text COLLATE RTRIM", ["a", "a  ", "a "]);

        // Rows that an exact key stored apart become one. `NOCASE` knows only ASCII.
        let create = "CREATE TABLE c (rev int, id text); INSERT INTO c VALUES (1, 'Ada'), (2, 'ADA'), (3, 'é')";
        let flags = &format!("{UPSERT} --key id");
        source.sync(create, "c", flags);
        let unique =
            "DELETE FROM c WHERE rev < 3; CREATE UNIQUE INDEX one ON c (id COLLATE NOCASE);
            INSERT INTO c VALUES (4, 'ada'), (5, 'É')";
        source.sync(unique, "c", flags);
        assert_eq!(rows(source.sandbox, "c"), ["3,é", "4,ada", "5,É"]);
    });
}

#[test]
fn primary_key_that_repeats_in_sqlite_is_refused() {
    with_sqlite(|source| {
        let create = "CREATE TABLE t (rev int, a int, b text, PRIMARY KEY (a, b));
            INSERT INTO t VALUES (1, 1, NULL), (2, 2, NULL)";
        source.sync(create, "t", UPSERT);
        source.refuses(
            "INSERT INTO t VALUES (3, 1, NULL)",
            "t",
            UPSERT,
            &["(1, NULL)", "--mode overwrite"],
        );
        assert_eq!(ids(source.sandbox, "t"), "1 2");
        assert!(source.sync("", "t", &format!("{UPSERT} --key a,b")).contains("only the latest"));
        assert_eq!(ids(source.sandbox, "t"), "2 3");

        let create =
            "CREATE TABLE u (rev int, id PRIMARY KEY); INSERT INTO u VALUES (1, 'a'), (2, 1)";
        source.sync(create, "u", UPSERT);
        source.refuses("INSERT INTO u VALUES (3, '1')", "u", UPSERT, &["different types"]);
    });
}

#[test]
fn text_cursor_in_utf16_keeps_its_order() {
    with_sqlite(|source| {
        let create = "PRAGMA encoding = 'UTF-16le'; CREATE TABLE t (w text); INSERT INTO t VALUES ('ā'), ('z')";
        source.sync(create, "t", "--cursor w");
        source.sync("INSERT INTO t VALUES ('😀'), ('Ȁ'), ('ｚ')", "t", "--cursor w");
        assert_eq!(ids(source.sandbox, "t"), "z ā Ȁ ｚ 😀");
    });
}

fn odd_names_and_views_work(source: &Source<'_>) {
    (source.execute)(
        r#"CREATE TABLE "a.b ""c""; --" ("select" int, "é ""x""" text);
           INSERT INTO "a.b ""c""; --" VALUES (1, 'one'), (2, 'two');
           CREATE VIEW seen AS SELECT "select" * 5 AS n FROM "a.b ""c""; --""#,
    );
    let line = format!(r#"sql data odd --from {} --table 'a.b "c"; --'"#, source.url);
    source.sandbox.out(&format!(r#"{line} --cursor 'é "x"' --key select"#));
    assert_eq!(rows(source.sandbox, "odd"), ["1,one", "2,two"]);
    source.sync("SELECT 1 WHERE false", "seen", "--cursor n");
    assert_eq!(ids(source.sandbox, "seen"), "10 5");
}

fn another_table_is_refused(source: &Source<'_>) {
    let create = "CREATE TABLE one (id int); CREATE TABLE two (id int, more int);
        INSERT INTO one VALUES (1); INSERT INTO two VALUES (2, 2)";
    source.sync(create, "one", "");
    source.sync("UPDATE one SET id = 3", "one", "");
    source.refuses("DELETE FROM one WHERE false", "one", "--cursor id", &["without a cursor"]);
    source.sandbox.out(&source.line("one", "--cursor id --mode overwrite"));
    source.sync("INSERT INTO one VALUES (4)", "one", "--cursor id");
    source.refuses("DELETE FROM one WHERE false", "one", "", &["cursor `id`", "--mode overwrite"]);
    assert!(source.sandbox.out("inspect data one").contains("read up to id = 4"));
    let other = format!("sql data one --from {} --table two", source.url);
    for flags in ["", "--cursor id"] {
        source.sandbox.says(&format!("{other} {flags}"), 1, &["one`", "two`", "another shard"]);
    }
    assert_eq!(rows(source.sandbox, "one"), ["3", "4"]);
}

#[test]
fn declared_types_of_sqlite_are_kept() {
    with_sqlite(|source| {
        let create = r#"CREATE TABLE t (i INTEGER, d DECIMAL(6,2), f REAL, b BOOLEAN, day DATE,
                at DATETIME, epoch TIMESTAMP, j JSON, raw BLOB, s VARCHAR(9), any);
            INSERT INTO t VALUES (-9223372036854775808, 19.9, 1e999, 1, '1969-12-31',
                '1969-12-31 23:59:59.5', 1700000000, '{"a": 1}', x'00ff', '007', 2.5);
            INSERT INTO t DEFAULT VALUES"#;
        source.sync(create, "t", "");
        let row = r#"-9223372036854775808,19.90,inf,true,1969-12-31,1969-12-31T23:59:59.500,1700000000,"{""a"": 1}",00ff,007,2.5"#;
        assert_eq!(rows(source.sandbox, "t"), [",,,,,,,,,,", row]);
        assert!(source.sandbox.out("export data t --format jsonl").contains(r#""j":{"a":"#));
    });
}

#[test]
fn values_that_contradict_their_column_widen_it_without_repeats() {
    with_sqlite(|source| {
        let create = "CREATE TABLE t (id INT, n INT, at DATETIME, j JSON, s TEXT, c INT DEFAULT 0);
            INSERT INTO t (id, n, at, j, s) VALUES (1, 5, '2024-01-01 10:00:00', '[]', 'a')";
        let insert = "INSERT INTO t (id, n, at, j, s) VALUES";
        source.sync(create, "t", "--cursor c");
        source.sync(&format!("{insert} (2, 1.25, NULL, 7, x'ff')"), "t", "--cursor c");
        assert!(types(source.sandbox, "t").contains("Decimal128(21, 2)"));
        source.sync(&format!("{insert} (3, 'n/a', 'soon', '{{', 'c')"), "t", "--cursor c");
        let expected =
            ["1,5.00,2024-01-01T10:00:00,[],a,0", r"2,1.25,,7,\xff,0", "3,n/a,soon,{,c,0"];
        assert_eq!(rows(source.sandbox, "t"), expected);
        source.refuses("UPDATE t SET c = '' WHERE id = 1", "t", "--cursor c", &["cursor `c`"]);
    });
}

#[test]
fn timestamp_cursor_may_become_text_but_not_a_number() {
    with_sqlite(|source| {
        let create =
            "CREATE TABLE t (id INT, at DATETIME); INSERT INTO t VALUES (1, '2024-01-01 10:00:00')";
        source.sync(create, "t", "--cursor at");
        source.sync("INSERT INTO t VALUES (2, '2024-01-01T09:00:00-02:00')", "t", "--cursor at");
        assert_eq!(ids(source.sandbox, "t"), "1 2");
        source.refuses("INSERT INTO t VALUES (3, 1800000000)", "t", "--cursor at", &["1800000000"]);
    });
}

#[test]
fn failure_during_an_overwrite_keeps_the_old_rows() {
    with_sqlite(|source| {
        let create = "CREATE TABLE t (id INTEGER PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1);
            CREATE VIEW v AS SELECT id, abs(n) AS n FROM t";
        source.sync(create, "v", "");
        let overflow = "INSERT INTO t VALUES (2, 2), (3, 3), (4, -9223372036854775808)";
        source.refuses(overflow, "v", "--checkpoint-rows 1", &["overflow"]);
        source.refuses("", "v", "--checkpoint-rows 1 --cursor id --mode overwrite", &["overflow"]);
        assert_eq!(ids(source.sandbox, "v"), "1");
    });
}

#[test]
fn reruns_on_sqlite_search_the_index() {
    let mut sandbox = Sandbox::new();
    sandbox.environment.push(("TPERSIST_LOG".into(), "timely_persist::ingest=debug".into()));
    let database = Connection::open(sandbox.path("shop.db")).unwrap();
    let create = "CREATE TABLE t (n INT, at DATETIME, s TEXT, b BLOB);
        INSERT INTO t VALUES (1, '2024-01-01 10:00:00', 'a', x'01'); CREATE INDEX n ON t (n);
        CREATE INDEX at ON t (at); CREATE INDEX s ON t (s); CREATE INDEX b ON t (b)";
    database.execute_batch(create).unwrap();
    let flags = rusqlite::functions::FunctionFlags::SQLITE_DETERMINISTIC;
    database.create_scalar_function("timely_persist_instant", 1, flags, |_| Ok(0)).unwrap();
    for cursor in ["n", "at", "s", "b"] {
        let line = format!("sql data {cursor} --from sqlite://shop.db --table t --cursor {cursor}");
        sandbox.out(&line);
        let log = sandbox.says(&line, 0, &["sql=", "nothing new"]);
        for (_, sql) in log.lines().filter_map(|line| line.split_once("sql=")) {
            let sql: String = serde_json::from_str(sql).unwrap();
            let mut explain = database.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
            let plan: String = explain.raw_query().next().unwrap().unwrap().get(3).unwrap();
            assert!(plan.starts_with("SEARCH"), "{sql}: {plan}");
        }
    }
}

#[test]
fn mistakes_leave_nothing_behind() {
    with_sqlite(|source| {
        (source.execute)("CREATE TABLE t (id INT, j JSON)");
        source.sandbox.write("notes.txt", "not a database, but long enough to have a header");
        for (flags, word) in [
            ("sqlite://shoq.db --table t", "no database shoq.db"),
            ("sqlite://notes.txt --table t", "not a database"),
            ("sqlite://shop.db --table u", "no table or view `u`"),
            ("sqlite://shop.db --table t --cursor di", "the columns are id, j"),
            ("sqlite://shop.db --table t --key di", "no column `di`"),
            ("sqlite://shop.db --table t --cursor j", "cannot be a cursor"),
            ("sqlite://shop.db --table t --mode upsert", "no primary key"),
            ("sqlite://shop.db --table main.T --cursor id --lookback 5m", "lookback"),
        ] {
            source.sandbox.says(&format!("sql data t --from {flags}"), 1, &[word]);
        }
        source.sandbox.says("sql data t --from shop.db --table t", 2, &["sqlite://PATH"]);
        assert_eq!(std::fs::read_dir(source.sandbox.path("")).unwrap().count(), 2);
    });
}
