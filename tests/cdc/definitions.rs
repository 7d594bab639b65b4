//! A table's definition changes: the shard equals the table, or the capture stops and says what to do.

use timely_persist::ErrorKind;

use crate::source::{Source, counted, rows_at};
use crate::support::assert_error;

const TABLES: &str = "CREATE TYPE mood AS ENUM ('sad', 'ok');
    CREATE TABLE keyed (id int PRIMARY KEY, n int, m mood, v varchar(5), old text);
    INSERT INTO keyed SELECT i, i, 'ok', 'v', 'old' FROM generate_series(1, 10) i;
    CREATE TABLE whole AS TABLE keyed; ALTER TABLE whole REPLICA IDENTITY FULL";

const NAMES: [&str; 2] = ["keyed", "whole"];

/// Makes a change to both tables, between changes to their rows.
fn alter(source: &Source, change: &str) {
    for table in NAMES {
        source.sql(&format!("UPDATE {table} SET v = left(md5(v), 4) WHERE id < 3"));
        source.sql(&change.replace("TABLE_", table));
        source.sql(&format!("UPDATE {table} SET v = left(md5(v), 4) WHERE id BETWEEN 2 AND 4"));
    }
}

#[test]
fn a_harmless_change_needs_no_copy() {
    let source = Source::new(TABLES);
    source.copies(&NAMES);
    let changes = [
        "ALTER TABLE TABLE_ ADD a_ int; UPDATE TABLE_ SET a_ = 1 WHERE id = 5",
        "ALTER TABLE TABLE_ ADD b_ text; ALTER TABLE TABLE_ ALTER b_ SET DEFAULT 'new'; INSERT INTO TABLE_ (id) SELECT max(id) + 1 FROM TABLE_",
        "ALTER TYPE mood ADD VALUE IF NOT EXISTS 'glad_'",
        "VACUUM FULL TABLE_",
    ];
    for change in changes.iter().chain(&["ALTER TABLE TABLE_ ALTER v TYPE varchar(9)"]) {
        alter(&source, change);
        source.streams(&NAMES);
    }
    let following = source.follow(source.capture(&NAMES));
    for change in changes {
        alter(&source, &change.replace("a_", "c").replace("b_", "d").replace("glad_", "merry"));
        NAMES.iter().for_each(|table| source.await_equal(&following, table));
    }
    assert_eq!(following.stop().copied_rows, 0);
}

const UNSEEN_CHANGES: [&str; 9] = [
    "ALTER TABLE TABLE_ ADD a int DEFAULT 7",
    "ALTER TABLE TABLE_ ADD b serial",
    "ALTER TABLE TABLE_ DROP old",
    "ALTER TABLE TABLE_ ALTER n TYPE int USING n * 2",
    "ALTER TABLE TABLE_ ALTER n TYPE bigint",
    "ALTER TABLE TABLE_ ALTER n TYPE text USING 'n' || n",
    "ALTER TABLE TABLE_ RENAME a TO c",
    "ALTER TABLE TABLE_ DROP c; ALTER TABLE TABLE_ ADD c int",
    "CREATE TABLE other (LIKE TABLE_ INCLUDING INDEXES); ALTER TABLE other REPLICA IDENTITY FULL;
        INSERT INTO other SELECT * FROM TABLE_ WHERE id < 8; DROP TABLE TABLE_; ALTER TABLE other RENAME TO TABLE_",
];

#[test]
fn a_change_that_the_stream_does_not_show_is_copied_by_the_next_run() {
    let source = Source::new(TABLES);
    source.copies(&NAMES);
    for change in UNSEEN_CHANGES {
        // No row changes afterwards, so the stream has no word of it.
        source.sql(&change.replace("TABLE_", "keyed"));
        source.sql("UPDATE whole SET n = n + 1");
        assert!(source.copies(&NAMES).copied_rows <= 10, "the other table was copied too");
    }
    source.sql("ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'");
    source.copies(&NAMES);
    let publication = source.slot();
    source.sql(&format!("ALTER PUBLICATION {publication} DROP TABLE whole"));
    source.sql("DELETE FROM whole WHERE id = 1");
    source.sql(&format!("ALTER PUBLICATION {publication} ADD TABLE whole"));
    source.copies(&NAMES);
    assert_eq!(source.belongings(), "1|1");
}

#[test]
fn a_capture_that_follows_copies_a_changed_table_by_itself() {
    let source = Source::new(TABLES);
    let following = source.follow(source.capture(&NAMES));
    for change in UNSEEN_CHANGES {
        alter(&source, change);
        NAMES.iter().for_each(|table| source.await_equal(&following, table));
    }
    following.stop();
    // No time had a row twice, or a retraction that found no row.
    for shard in NAMES.map(|table| source.shard(table)) {
        for time in 0..=shard.latest().unwrap().unwrap() {
            let rows = rows_at(&shard, time);
            assert!(
                rows.values().all(|count| *count == 1) && [7, 10].contains(&rows.len()),
                "{rows:?}"
            );
        }
    }
}

#[test]
fn a_change_that_cannot_be_followed_stops_and_leaves_the_shard_right() {
    let source = Source::new(TABLES);
    source.copies(&NAMES);
    let before = counted(source.client.sql("TABLE keyed"));
    let is_as_before = || {
        rows_at(&source.shard("keyed"), source.shard("keyed").latest().unwrap().unwrap()) == before
    };

    let following = source.follow(source.capture(&NAMES));
    source.sql("ALTER TABLE keyed DROP CONSTRAINT keyed_pkey, ADD PRIMARY KEY (n); UPDATE keyed SET id = 0");
    let words = ["has the key (id)", "now has (n)", "delete the shard", "REPLICA IDENTITY FULL"];
    assert_error(following.thread.join().unwrap(), ErrorKind::TypeMismatch, &words);
    assert!(is_as_before());

    source.sql("ALTER TABLE keyed RENAME TO gone");
    assert_error(
        source.capture(&NAMES).run(&source.store),
        ErrorKind::NotFound,
        &["no table `keyed`"],
    );
    assert!(is_as_before());

    // Both ways out work.
    source.sql("ALTER TABLE gone RENAME TO keyed; ALTER TABLE keyed REPLICA IDENTITY FULL");
    source.copies(&NAMES);
    source.sql("ALTER TABLE keyed REPLICA IDENTITY DEFAULT");
    source.store.delete_shard("keyed").unwrap();
    source.copies(&NAMES);
    source.sql("UPDATE keyed SET id = n");
    source.streams(&NAMES);
}

#[test]
fn a_generated_column_is_left_out() {
    let source = Source::new(
        "CREATE TABLE t (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (2 * n) STORED, n int);
        INSERT INTO t (id, n) VALUES (1, 1)",
    );
    source.copies(&["t"]);
    source.sql("UPDATE t SET n = 2");
    source.streams(&["t"]);
    assert_eq!(source.shard("t").schema().unwrap().to_string(), "(id Int32, n Int32) by id");
}

#[test]
fn a_partition_that_came_and_went_between_two_runs_leaves_no_rows() {
    let source = Source::new(
        "CREATE TABLE t (id int PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); INSERT INTO t VALUES (1)",
    );
    source.copies(&["t"]);
    source.sql("CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20); INSERT INTO t VALUES (2), (11)");
    source.sql("DROP TABLE high");
    source.copies(&["t"]);
    source.sql("INSERT INTO t VALUES (3)");
    source.streams(&["t"]);
}

#[test]
fn rows_that_came_while_a_table_was_unlogged_are_copied() {
    let source = Source::new(
        "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE PUBLICATION everything FOR ALL TABLES",
    );
    source.check_run(&source.capture(&["t"]).publication("everything"), &["t"]);
    for statement in
        ["ALTER TABLE t SET UNLOGGED", "INSERT INTO t VALUES (2)", "ALTER TABLE t SET LOGGED"]
    {
        source.sql(statement);
    }
    source.copies(&["t"]);
}

#[test]
fn an_old_row_has_the_default_of_a_column_that_was_added_later_or_the_server_is_refused() {
    let source = Source::new(
        "CREATE TABLE t (id int); INSERT INTO t VALUES (1); ALTER TABLE t REPLICA IDENTITY FULL, ADD n int DEFAULT 7",
    );
    if let Err(error) = source.capture(&["t"]).run(&source.store) {
        assert!(error.to_string().contains("update PostgreSQL"), "{error}");
        source.sql("VACUUM FULL t");
        source.copies(&["t"]);
    }
    source.sql("UPDATE t SET id = 2");
    source.streams(&["t"]);
}
