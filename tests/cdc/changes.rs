//! Every kind of change to rows reaches the shards, once, and only in whole transactions.

use timely_persist::ingest::{IngestOptions, Table};
use timely_persist::{BufferOptions, timely};

use crate::source::{BOOKS, Source, assert_books_balance, counted, payment, rows_at, while_paying};
use crate::support::eventually;

/// Text that the server keeps apart from its row, in a column whose storage is external.
fn large(seed: impl std::fmt::Display) -> String {
    format!("repeat(md5(({seed})::text), 100)")
}

#[test]
fn rows_that_change_during_the_first_copy_count_once() {
    let source = Source::new(BOOKS);
    let following = while_paying(&source.server.url(), || {
        eventually("payments have begun", || {
            source.sql("SELECT count(*) > 20 FROM payments") == "t"
        });
        let following = source.follow(source.capture(&["accounts", "payments"]));
        eventually("several commits", || following.handle.progress().stats.commits > 5);
        following
    });
    ["accounts", "payments"].iter().for_each(|table| source.await_equal(&following, table));
    let progress = following.stop();
    assert!(
        progress.copied_rows > 220 && progress.transactions > progress.stats.commits,
        "{progress:?}"
    );
    // Time 0 is the copy, and not an empty table.
    assert_eq!(rows_at(&source.shard("accounts"), 0).len(), 200);
    assert_books_balance(&source.store, 0);
}

#[test]
fn a_table_that_is_added_later_joins_at_one_position() {
    let source = Source::new(BOOKS);
    source.copies(&["accounts"]);
    let before = source.shard("accounts").upper().unwrap()[0];
    while_paying(&source.server.url(), || {
        eventually("a backlog", || source.sql("SELECT count(*) > 100 FROM payments") == "t");
        let following = source.follow(source.capture(&["accounts", "payments"]));
        eventually("several commits", || following.handle.progress().stats.commits > 2);
        following.stop();
    });
    source.streams(&["accounts", "payments"]);
    assert_books_balance(&source.store, before);

    // It leaves again once its shard is reset, and the publication lets go of it.
    source.shard("payments").reset_checkpoint().unwrap();
    source.sql(&payment(1));
    source.streams(&["accounts"]);
    assert_eq!(source.sql("SELECT tablename FROM pg_publication_tables"), "accounts");
    source.copies(&["payments", "accounts"]);
}

#[test]
fn an_unchanged_large_value_stays() {
    let source = Source::new(
        "CREATE TABLE keyed (id int PRIMARY KEY, n int, a text, b text);
        CREATE TABLE whole (LIKE keyed); ALTER TABLE whole REPLICA IDENTITY FULL;
        CREATE TABLE long_key (id text PRIMARY KEY, n int); ALTER TABLE long_key ALTER id SET STORAGE EXTERNAL;
        INSERT INTO long_key VALUES (repeat('k', 2200), 0)",
    );
    let both =
        |sql: &str| ["keyed", "whole"].map(|table| source.sql(&sql.replace("TABLE_", table)));
    let tables = ["keyed", "whole", "long_key"];
    both("ALTER TABLE TABLE_ ALTER a SET STORAGE EXTERNAL, ALTER b SET STORAGE EXTERNAL");
    both(&format!(
        "INSERT INTO TABLE_ SELECT i, 0, {}, {} FROM generate_series(1, 5) i",
        large("i"),
        large("-i")
    ));
    source.copies(&tables);
    for change in [
        "UPDATE TABLE_ SET n = 1".to_owned(),
        // The row moves twice, and another takes its first key.
        "UPDATE TABLE_ SET id = 10 WHERE id = 1; UPDATE TABLE_ SET id = 11 WHERE id = 10;
            UPDATE TABLE_ SET id = 1 WHERE id = 2"
            .to_owned(),
        format!("UPDATE TABLE_ SET a = {} WHERE id = 3; UPDATE TABLE_ SET n = 2", large(7)),
        "UPDATE TABLE_ SET a = NULL WHERE id = 4; UPDATE TABLE_ SET n = 3".to_owned(),
        format!(
            "INSERT INTO TABLE_ VALUES (6, 0, {}, NULL); UPDATE TABLE_ SET id = 7 WHERE id = 6",
            large(8)
        ),
    ] {
        both(&change);
        source.sql("UPDATE long_key SET n = n + 1");
        source.streams(&tables);
    }
}

#[test]
fn a_truncate_commits_with_the_rest_of_its_transaction() {
    let source = Source::new(BOOKS);
    let tables = ["accounts", "payments"];
    (0..20).for_each(|number| drop(source.sql(&payment(number))));
    source.copies(&tables);
    // Enough rows come before the truncate to have left their writer.
    source.sql(&format!(
        "{}; INSERT INTO payments SELECT 0 FROM generate_series(1, 2000); TRUNCATE accounts, payments;
        INSERT INTO accounts VALUES (1, 4), (500, 0); INSERT INTO payments VALUES (5); UPDATE accounts SET balance = 5 WHERE id = 1",
        payment(3)
    ));
    let capture = source.capture(&tables).buffer_options(BufferOptions::default().memory(1 << 20));
    let progress = source.check_run(&capture, &tables);
    assert_eq!((progress.copied_rows, progress.stats.commits), (0, 1));
    assert_eq!(source.sql("SELECT count(*) FROM accounts"), "2");
    assert_books_balance(&source.store, 0);
}

#[test]
fn a_partitioned_table_is_one_shard() {
    let source = Source::new(
        "CREATE TABLE t (id int, day int, text text, PRIMARY KEY (day, id)) PARTITION BY RANGE (day);
        CREATE TABLE early PARTITION OF t FOR VALUES FROM (0) TO (10);
        CREATE TABLE late (text text, day int NOT NULL, id int NOT NULL) PARTITION BY HASH (id);
        CREATE TABLE late_all PARTITION OF late FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        ALTER TABLE t ATTACH PARTITION late FOR VALUES FROM (10) TO (20); ALTER TABLE t ALTER text SET STORAGE EXTERNAL",
    );
    source.sql(&format!("INSERT INTO t SELECT i, i, {} FROM generate_series(0, 19) i", large("i")));
    source.copies(&["t"]);
    source.sql(
        "UPDATE t SET day = 19 - day WHERE id % 3 = 0; UPDATE t SET id = id + 100 WHERE day > 15",
    );
    source.sql("DELETE FROM late WHERE day = 11; CREATE TABLE next PARTITION OF t FOR VALUES FROM (20) TO (30)");
    source.sql("INSERT INTO t VALUES (1, 25, 'new')");
    source.streams(&["t"]);
    source.sql("CREATE TABLE empty (LIKE t); ALTER TABLE t ATTACH PARTITION empty FOR VALUES FROM (40) TO (50)");
    source.streams(&["t"]);
    source.sql("INSERT INTO t VALUES (1, 45, 'new')");
    source.streams(&["t"]);
    assert_eq!(
        source.store.shard_names().unwrap().iter().filter(|name| !name.starts_with('_')).count(),
        1
    );

    // The stream says nothing of these.
    for change in [
        "TRUNCATE early",
        "ALTER TABLE t DETACH PARTITION next",
        "ALTER TABLE t ATTACH PARTITION next FOR VALUES FROM (20) TO (30)",
        "CREATE TABLE last (LIKE t); INSERT INTO last VALUES (1, 35, 'x'); ALTER TABLE t ATTACH PARTITION last DEFAULT",
        "DROP TABLE last",
        "CREATE TABLE deep (LIKE t) PARTITION BY LIST (id); CREATE TABLE deep_all PARTITION OF deep DEFAULT;
            INSERT INTO deep VALUES (1, 35, 'x'); ALTER TABLE t ATTACH PARTITION deep DEFAULT",
    ] {
        source.sql(change);
        source.copies(&["t"]);
    }
}

#[test]
fn a_transaction_of_many_times_the_budget_is_one_time() {
    let source = Source::new(
        "CREATE TABLE t (id int PRIMARY KEY, n int, a text); ALTER TABLE t ALTER a SET STORAGE EXTERNAL;
        CREATE TABLE whole (n int, a text); ALTER TABLE whole REPLICA IDENTITY FULL",
    );
    let insert = |range| {
        format!("INSERT INTO t SELECT i, 0, {} FROM generate_series({range}) i", large("i"))
    };
    source.sql(&insert("1, 500"));
    source.copies(&["t", "whole"]);
    source.sql(&format!(
        "{}; UPDATE t SET n = 1; UPDATE t SET id = -id WHERE id % 2 = 0; DELETE FROM t WHERE id % 7 = 0;
        UPDATE t SET n = 2 WHERE id % 3 = 0; INSERT INTO whole SELECT id, a FROM t; DELETE FROM whole WHERE n < 0",
        insert("501, 2000")
    ));
    let capture =
        source.capture(&["t", "whole"]).buffer_options(BufferOptions::default().memory(1 << 20));
    let progress = source.check_run(&capture, &["t", "whole"]);
    assert_eq!((progress.copied_rows, progress.transactions), (0, 1));
    assert!(progress.stats.spills > 0, "{progress:?}");
    assert_eq!(rows_at(&source.shard("t"), 1), counted(source.client.sql("SELECT * FROM t")));
}

/// While one capture follows, so that old rows come from earlier commits, from memory and from the shard.
#[test]
fn every_time_of_random_transactions_is_a_state_of_the_tables() {
    let source = Source::new(
        "CREATE TABLE keyed (n int, id int NOT NULL, part text NOT NULL DEFAULT 'p', a text);
        CREATE UNIQUE INDEX own ON keyed (part, id) INCLUDE (n); ALTER TABLE keyed REPLICA IDENTITY USING INDEX own;
        CREATE TABLE whole (LIKE keyed INCLUDING DEFAULTS); ALTER TABLE whole REPLICA IDENTITY FULL;
        ALTER TABLE keyed ALTER a SET STORAGE EXTERNAL; ALTER TABLE whole ALTER a SET STORAGE EXTERNAL",
    );
    let tables = ["keyed", "whole"];
    let state =
        || tables.map(|table| counted(source.client.sql(&format!("SELECT * FROM {table}"))));
    let (mut random, mut states) = (fastrand::Rng::with_seed(17), vec![state()]);
    for budget in [1 << 20, 64 << 20] {
        let following = source.follow(
            source.capture(&tables).buffer_options(BufferOptions::default().memory(budget)),
        );
        for _ in 0..150 {
            let mut statement = || {
                let (table, id, other) =
                    (tables[random.usize(..2)], random.i32(-5..15), random.i32(-5..15));
                let text =
                    [large(other), "'short'".into(), "NULL".into()][random.usize(..3)].clone();
                let is_free = format!("NOT EXISTS (SELECT FROM keyed WHERE id = {other})");
                match random.u8(..60) {
                    ..20 => format!(
                        "INSERT INTO {table} (n, id, a) VALUES (0, {id}, {text}) ON CONFLICT DO NOTHING"
                    ),
                    20..32 => format!(
                        "UPDATE {table} SET n = (n + 1) % 3 WHERE id BETWEEN {id} AND {other}"
                    ),
                    32..38 => format!("UPDATE {table} SET a = {text} WHERE id = {id}"),
                    38..50 => {
                        format!("UPDATE {table} SET id = {other} WHERE id = {id} AND {is_free}")
                    }
                    50..56 => format!("DELETE FROM {table} WHERE id = {id}"),
                    56..59 => format!("SAVEPOINT s; DELETE FROM {table}; ROLLBACK TO s"),
                    _ => format!("TRUNCATE {table}"),
                }
            };
            source.sql(&format!(
                "BEGIN; {}; {}; {}; COMMIT",
                statement(),
                statement(),
                statement()
            ));
            states.push(state());
            if random.u8(..12) == 0 {
                source.await_equal(&following, "keyed");
            }
        }
        tables.iter().for_each(|table| source.await_equal(&following, table));
        assert_eq!(following.stop().copied_rows, 0);
    }
    let (shards, mut next) = (tables.map(|table| source.shard(table)), 0);
    let latest = shards[0].latest().unwrap().unwrap();
    for time in 0..=latest {
        let stored = [rows_at(&shards[0], time), rows_at(&shards[1], time)];
        next += states[next..]
            .iter()
            .position(|state| *state == stored)
            .expect("a state of the tables");
    }
    assert!(latest > 10, "only {latest} times were compared");
}

#[test]
fn the_same_types_give_the_same_columns_as_sql() {
    let source = Source::new(
        r#"CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN price AS numeric(8, 2); CREATE DOMAIN cost AS price;
        CREATE TYPE pair AS (a int, b text); CREATE SCHEMA "My Schema";
        CREATE TABLE "My Schema"."it's ""t""" (id numeric PRIMARY KEY, "a b" bool, c int2, d int8, e oid, f real, g float8,
            h numeric, i cost, j date, k time, l timestamp, m timestamptz, n json, o jsonb, p bytea, q varchar(20),
            r char(4), s uuid, t mood, u int[], v interval, w pair, x text);
        CREATE TABLE whole (LIKE "My Schema"."it's ""t"""); ALTER TABLE whole REPLICA IDENTITY FULL;
        ALTER ROLE tester SET DateStyle = 'German'; ALTER ROLE tester SET TimeZone = 'Asia/Tokyo';
        ALTER ROLE tester SET bytea_output = 'escape'; ALTER ROLE tester SET extra_float_digits = -3"#,
    );
    let tables = [r#"My Schema.it's "t""#, "whole"];
    let row = r#"true, -2, 9007199254740993, 4000000000, 0.1, 0.1234567890123456, 1.5, 2.5, '2024-02-29', '10:00:00.5',
        '2024-01-01 10:00', '2024-01-01 10:00+02', '{"a":  1}', '[1]', '\x00ff5c', 'é😀', 'ab',
        'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'ok', '{1,NULL}', '1 day 2 hours', (1, 'a,b'), E'\t\n\r\\N\b\f\013\\'"#;
    for (round, change) in [
        format!("INSERT INTO TABLE_ VALUES (1, {row}); INSERT INTO TABLE_ (id, x) VALUES (2, ''), (3, '\\N')"),
        format!("INSERT INTO TABLE_ VALUES (4, {row}); UPDATE TABLE_ SET c = 7"),
        // These widen their columns, the key too, while older rows are being retracted.
        "UPDATE TABLE_ SET c = 8; UPDATE TABLE_ SET id = 2.5, h = 0.12345, g = 'NaN' WHERE id = 2".to_owned(),
        "UPDATE TABLE_ SET h = 'NaN', l = 'infinity', j = '0044-03-15 BC' WHERE id = 3".to_owned(),
        "UPDATE TABLE_ SET c = 9; DELETE FROM TABLE_ WHERE id = 1".to_owned(),
    ]
    .into_iter()
    .enumerate()
    {
        for relation in [r#""My Schema"."it's ""t""""#, "whole"] {
            source.sql(&change.replace("TABLE_", relation));
        }
        assert_eq!(source.check_run(&source.capture(&tables), &[]).copied_rows > 0, round == 0);
        for name in tables {
            let (table, read) = (Table::new(&source.server.url(), name).unwrap(), format!("read {name}"));
            table.ingest(timely::Config::thread(), &source.store, &read, &IngestOptions::default()).unwrap();
            let [captured, read] = [name, &read].map(|name| source.shard(name)).map(|shard| {
                (shard.schema().unwrap().fields(), rows_at(&shard, shard.latest().unwrap().unwrap()))
            });
            assert_eq!(captured, read, "{name} after {change}");
        }
    }
}
