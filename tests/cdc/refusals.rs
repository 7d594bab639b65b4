//! What cannot be captured is refused before anything is made, with what to do about it.

use timely_persist::ingest::{ChangeCapture, IngestOptions, Table};
use timely_persist::{ErrorKind, timely};

use crate::servers::Postgres;
use crate::source::{BOOKS, Source, payment};
use crate::support::assert_error;

#[test]
fn a_table_that_does_not_suit_is_refused_before_the_publication_is_made() {
    let source = Source::new(&format!(
        "{BOOKS}; CREATE TABLE keyless (n int); CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE);
        CREATE TABLE nothing (id int PRIMARY KEY); ALTER TABLE nothing REPLICA IDENTITY NOTHING;
        CREATE UNLOGGED TABLE unlogged (id int PRIMARY KEY); CREATE VIEW seen AS TABLE accounts;
        CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child () INHERITS (parent);
        CREATE TABLE parted (n int) PARTITION BY LIST (n); ALTER TABLE parted REPLICA IDENTITY FULL;
        CREATE TABLE part PARTITION OF parted DEFAULT;
        CREATE TABLE split (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE piece PARTITION OF split DEFAULT"
    ));
    for (tables, words) in [
        (&["accounts", "keyless"][..], "ALTER TABLE keyless REPLICA IDENTITY FULL"),
        (&["deferred"], "ALTER TABLE deferred REPLICA IDENTITY FULL"),
        (&["nothing"], "ALTER TABLE nothing REPLICA IDENTITY FULL"),
        (&["parted"], "ALTER TABLE part REPLICA IDENTITY FULL"),
        (&["unlogged"], "SET LOGGED"),
        (&["seen"], "is a view"),
        (&["parent"], "inherit"),
        (&["split", "piece"], "`piece` is a partition of `split`"),
        (&["accounts", "public.accounts"], "named twice"),
        (&[], "at least one table"),
    ] {
        assert_error(source.capture(tables).run(&source.store), ErrorKind::InvalidInput, &[words]);
    }
    assert_error(source.capture(&["Accounts"]).check(), ErrorKind::NotFound, &["letter case"]);
    assert_error(
        source.capture(&["accounts"]).slot("a-b").check(),
        ErrorKind::InvalidInput,
        &["slot's name"],
    );
    assert_eq!((&*source.belongings(), source.store.shard_names().unwrap().len()), ("0|0", 0));
    source.sql("INSERT INTO keyless VALUES (1); UPDATE keyless SET n = 2");

    let table = Table::new(&source.server.url(), "accounts").unwrap();
    let options = IngestOptions::default().cursor("id").key(["id"]);
    table.ingest(timely::Config::thread(), &source.store, "accounts", &options).unwrap();
    let taken = source.capture(&["accounts"]).run(&source.store);
    assert_error(taken, ErrorKind::TypeMismatch, &["another kind of source"]);
    assert_eq!(source.belongings(), "0|0");
}

#[test]
fn a_wrong_wal_level_says_what_to_run() {
    let server = Postgres::start();
    let capture = ChangeCapture::new(&server.url()).unwrap().table("t");
    assert_error(
        capture.check(),
        ErrorKind::External,
        &["ALTER SYSTEM SET wal_level = logical", "restart"],
    );
}

#[test]
fn each_missing_privilege_says_what_to_run() {
    let source = Source::new(
        "CREATE ROLE reader LOGIN PASSWORD 'pw'; CREATE SCHEMA s; CREATE TABLE s.t (id int PRIMARY KEY);
        INSERT INTO s.t VALUES (1); ALTER TABLE s.t ENABLE ROW LEVEL SECURITY",
    );
    let url = format!("postgres://reader:pw@127.0.0.1:{}/postgres", source.server.port);
    let capture = ChangeCapture::new(&url).unwrap().table("s.t").publication("Their Own");
    for remedy in [
        "ALTER ROLE reader REPLICATION",
        "GRANT USAGE ON SCHEMA s TO reader",
        r#"GRANT SELECT ON "s"."t" TO reader"#,
        "ALTER ROLE reader BYPASSRLS",
        r#"CREATE PUBLICATION "Their Own" FOR TABLE "s"."t" WITH (publish = 'insert, update, delete, truncate', publish_via_partition_root = true)"#,
    ] {
        assert_error(capture.run(&source.store), ErrorKind::External, &[remedy]);
        assert_eq!(source.belongings(), "0|0");
        source.sql(remedy);
    }
    source.check_run(&capture, &["s.t"]);
    source.sql("UPDATE s.t SET id = 2");
    assert_eq!(source.check_run(&capture, &["s.t"]).copied_rows, 0);
    capture.drop_slot(&source.store).unwrap();
    assert_eq!(source.belongings(), "0|1", "the publication is not the capture's");
}

#[test]
fn what_is_anothers_is_checked_and_left_alone() {
    let source = Source::new(&format!(
        "{BOOKS}; CREATE PUBLICATION lacking FOR TABLE payments; CREATE PUBLICATION everything FOR ALL TABLES;
        CREATE PUBLICATION inserts FOR TABLE accounts WITH (publish = 'insert')"
    ));
    let mut publications = vec![("lacking", "ADD TABLE"), ("inserts", "some kinds of change")];
    if source.sql("SELECT current_setting('server_version_num')::int >= 150000") == "t" {
        source.sql("CREATE PUBLICATION rows FOR TABLE accounts WHERE (id > 5); CREATE PUBLICATION columns FOR TABLE accounts (id)");
        let all = source.sql("SELECT string_agg(attname, ',') FROM pg_attribute WHERE attrelid = 'accounts'::regclass AND attnum > 0");
        source.sql(&format!("CREATE PUBLICATION listed FOR TABLE accounts ({all})"));
        publications.extend([
            ("rows", "only some rows"),
            ("columns", "or columns"),
            ("listed", "or columns"),
        ]);
    }
    for (name, words) in publications {
        let refused = source.capture(&["accounts"]).publication(name).run(&source.store);
        assert_error(refused, ErrorKind::InvalidInput, &[words]);
    }
    source.sql("SELECT pg_create_logical_replication_slot('theirs', 'pgoutput')");
    let theirs = source.capture(&["accounts"]).slot("theirs").afresh(true);
    assert_error(theirs.run(&source.store), ErrorKind::Conflict, &["not made for this store"]);
    assert_error(theirs.drop_slot(&source.store), ErrorKind::NotFound, &[]);
    assert_eq!(source.slot(), "theirs");

    source.check_run(&source.capture(&["accounts"]).publication("everything"), &["accounts"]);
    source.sql(&payment(1));
    source.streams(&["accounts"]);
}

#[test]
fn a_capture_keeps_its_tables_and_its_slot() {
    let source = Source::new(BOOKS);
    source.copies(&["accounts"]);
    let slot = source.slot();
    let other = source.capture(&["payments"]);
    assert_error(
        other.run(&source.store),
        ErrorKind::InvalidInput,
        &["`accounts` is part of this capture"],
    );
    let moved = source.capture(&["accounts"]).slot("moved").afresh(true).run(&source.store);
    assert_error(moved, ErrorKind::InvalidInput, &[&slot]);

    // With a slot of its own it is a capture of its own, which later runs find by its table.
    source.check_run(&other.slot("second"), &["payments"]);
    source.sql(&payment(1));
    source.streams(&["payments"]);
    source.streams(&["accounts"]);
    assert_error(
        source.capture(&[]).drop_slot(&source.store),
        ErrorKind::NotFound,
        &[&slot, "second"],
    );
    assert_eq!(source.capture(&["payments"]).drop_slot(&source.store).unwrap(), "second");
    assert_eq!((source.slot(), &*source.belongings()), (slot, "1|1"));
}
