//! Crashes, restarts, rivals and slots that go wrong.

use std::time::Duration;

use timely_persist::ErrorKind;

use crate::recorder::Recorded;
use crate::source::{BOOKS, Client, Source, assert_books_balance, payment};
use crate::support::{assert_error, eventually};

const TABLES: [&str; 2] = ["accounts", "payments"];

#[test]
fn an_idle_capture_lets_the_log_go_and_stays_connected() {
    let source = Source::new(&format!(
        "{BOOKS}; CREATE TABLE other (n int); ALTER ROLE tester SET wal_sender_timeout = '3s'"
    ));
    let following = source.follow(source.capture(&TABLES));
    let sender = || source.sql("SELECT active_pid FROM pg_replication_slots");
    eventually("the stream has begun", || !sender().is_empty());
    let first = sender();
    source.sql("INSERT INTO other SELECT generate_series(1, 10000)");
    let end = source.sql("SELECT pg_current_wal_lsn()");
    let has_passed = format!("SELECT confirmed_flush_lsn >= '{end}' FROM pg_replication_slots");
    eventually("the slot advances", || source.sql(&has_passed) == "t");
    assert_eq!(sender(), first);
    assert_eq!(following.stop().transactions, 0);
    // What was acknowledged was stored first, so the next run does not take the slot for advanced.
    source.streams(&TABLES);
}

#[test]
fn the_lag_is_in_the_progress_and_the_metrics() {
    let (source, recorded) = (Source::new(BOOKS), Recorded::default());
    source.check_run(&source.capture(&TABLES).slot("own"), &TABLES);
    source.sql(&payment(1));
    std::thread::sleep(Duration::from_millis(300));
    let capture = source.capture(&TABLES);
    let (handle, store) = (capture.handle(), source.store.clone());
    std::thread::scope(|scope| {
        scope.spawn(|| metrics::with_local_recorder(&recorded, || capture.follow(&store)).unwrap());
        eventually("a commit", || handle.progress().transactions == 1);
        handle.stop();
    });
    let progress = handle.progress();
    assert!(progress.lag >= Duration::from_millis(300), "{progress:?}");
    assert_eq!(recorded.gauge("cdc_lag_seconds own"), progress.lag.as_secs_f64());
    assert_eq!(recorded.gauge("cdc_lag_bytes own"), progress.lag_bytes as f64);
    assert_eq!(recorded.counter("cdc_transactions_total own"), 1);
}

#[test]
fn transactions_that_are_sent_again_add_nothing() {
    let source = Source::new(BOOKS);
    source.copies(&TABLES);
    let slot = source.slot();
    source.sql(&format!("SELECT pg_copy_logical_replication_slot('{slot}', 'before')"));
    (0..10).for_each(|number| drop(source.sql(&payment(number))));
    assert_eq!(source.streams(&TABLES).transactions, 10);
    // The slot is now as if the process had died before its acknowledgement.
    source.sql(&format!(
        "SELECT pg_drop_replication_slot('{slot}'); SELECT pg_copy_logical_replication_slot('before', '{slot}')"
    ));
    source.sql(&payment(10));
    assert_eq!(source.streams(&TABLES).transactions, 1);
}

#[test]
fn a_slot_that_has_missed_changes_is_an_error_until_the_tables_are_copied_afresh() {
    let source = Source::new(BOOKS);
    source.copies(&TABLES);
    let slot = source.slot();
    let (remove, make) = (
        format!("SELECT pg_drop_replication_slot('{slot}')"),
        format!("SELECT pg_create_logical_replication_slot('{slot}', 'pgoutput')"),
    );
    let advance = format!("SELECT pg_replication_slot_advance('{slot}', pg_current_wal_lsn())");
    let limit =
        ["ALTER SYSTEM SET max_slot_wal_keep_size = 0", "SELECT pg_reload_conf(), pg_sleep(0.2)"];
    let turn = ["SELECT txid_current(), pg_switch_wal()", "CHECKPOINT"];
    for (number, (harm, words)) in [
        (vec![&*remove, &*make], "made again"),
        (vec![&*remove], "no longer exists"),
        (vec![&*advance], "advanced"),
        ([limit, turn, turn].concat(), "gave up its log"),
    ]
    .into_iter()
    .enumerate()
    {
        source.sql(&payment(number as u64));
        harm.iter().for_each(|statement| drop(source.sql(statement)));
        let upper = source.shard("accounts").upper().unwrap();
        for _ in 0..2 {
            assert_error(
                source.capture(&TABLES).run(&source.store),
                ErrorKind::Conflict,
                &[words, "afresh"],
            );
        }
        assert_eq!(source.shard("accounts").upper().unwrap(), upper);
        // The difference is one account before and after, and one payment.
        assert_eq!(
            source.check_run(&source.capture(&TABLES).afresh(true), &TABLES).stats.updates,
            3
        );
        source.sql(&payment(9));
        source.streams(&TABLES);
    }
    assert_eq!(source.check_run(&source.capture(&TABLES).afresh(true), &TABLES).stats.updates, 0);
    assert_eq!(source.belongings(), "1|1");
    assert_books_balance(&source.store, 0);
}

#[test]
fn another_database_is_not_taken_for_the_same() {
    let first = Source::new(BOOKS);
    first.check_run(&first.capture(&TABLES).slot("same"), &TABLES);
    let second = Source { store: first.store.clone(), ..Source::new(BOOKS) };
    second.sql(&payment(1));
    let capture = second.capture(&TABLES).slot("same");
    assert_error(capture.run(&second.store), ErrorKind::Conflict, &["another database", "afresh"]);
    assert_eq!(second.belongings(), "0|0");
    assert_eq!(second.check_run(&capture.afresh(true), &TABLES).stats.updates, 3);
}

#[test]
fn it_goes_on_after_the_server_restarts() {
    let mut source = Source::new(BOOKS);
    let following = source.follow(source.capture(&TABLES));
    for (number, crashes) in [(0, true), (1, false)] {
        source.sql(&payment(number));
        source.await_equal(&following, "payments");
        source.sql(&payment(number + 10));
        if crashes {
            source.server.crash();
        } else {
            // A clean stop waits for the capture to acknowledge all, or to leave.
            let mut stop = source.server.tool("pg_ctl");
            crate::servers::run(
                stop.args(["stop", "-m", "fast", "-t", "30", "-D"]).arg(source.server.data()),
            );
        }
        source.server.resume();
        source.client = Client::new(&source.server.url());
        source.sql(&payment(number + 20));
        TABLES.iter().for_each(|table| source.await_equal(&following, table));
    }
    assert_eq!(following.stop().copied_rows, 200);
    assert_books_balance(&source.store, 0);

    let impatient = source.follow(source.capture(&TABLES).retry_for(Duration::from_millis(50)));
    source.server.crash();
    assert_error(impatient.thread.join().unwrap(), ErrorKind::Transient, &["cannot connect"]);
}

#[test]
fn a_second_capture_is_turned_away_even_during_the_first_copy() {
    let source = Source::new(BOOKS);
    // An open transaction keeps the slot from its snapshot.
    let writer = Client::new(&source.server.url());
    writer.sql(&format!("BEGIN; {}", payment(1)));
    std::thread::scope(|scope| {
        let (capture, store) = (source.capture(&TABLES), source.store.clone());
        let first = scope.spawn(move || capture.run(&store));
        eventually("the slot is being made", || source.belongings() == "1|1");
        let second = source.capture(&TABLES).run(&source.store);
        writer.sql("COMMIT");
        assert_error(second, ErrorKind::Conflict, &["another capture"]);
        first.join().unwrap().unwrap();
    });
    TABLES.iter().for_each(|table| source.assert_equal(table));
    source.streams(&TABLES);
}

#[test]
fn a_table_that_is_rewritten_after_the_snapshot_is_not_copied_as_empty() {
    let source = Source::new(BOOKS);
    source.sql(&payment(1));
    let [early, middle, late] = [(); 3].map(|()| Client::new(&source.server.url()));
    let waits_for = |lock: &str| {
        let waiting = format!("SELECT count(*) FROM pg_locks WHERE NOT granted AND {lock}");
        eventually(lock, || source.sql(&waiting) == "1");
    };
    let begin = |client: &Client| {
        format!("transactionid = '{}'", client.sql("BEGIN; SELECT txid_current()")[0])
    };
    // A new slot waits for the open transactions, and then for those that began meanwhile, but for no later one.
    let first = begin(&early);
    std::thread::scope(|scope| {
        let (capture, store) = (source.capture(&TABLES), source.store.clone());
        let copy = scope.spawn(move || capture.run(&store));
        waits_for(&first);
        let second = begin(&middle);
        early.sql("COMMIT");
        waits_for(&second);
        late.sql("BEGIN; ALTER TABLE payments ALTER amount TYPE int USING amount + 0");
        middle.sql("COMMIT");
        waits_for("relation = 'payments'::regclass");
        late.sql("COMMIT");
        copy.join().unwrap().unwrap();
    });
    source.assert_equal("payments");
    assert_books_balance(&source.store, 0);
}

#[test]
fn a_server_that_was_seen_rolled_back_is_refused_even_once_its_log_has_grown_again() {
    let mut source = Source::new(BOOKS);
    let (data, backup) = (source.server.data(), source.server.folder.path().join("backup"));
    let restart = |source: &mut Source, program: &str, arguments: &[&std::path::Path]| {
        source.server.crash();
        let mut command = std::process::Command::new("sh");
        assert!(command.args(["-c", program, "sh"]).args(arguments).status().unwrap().success());
        source.server.resume();
        source.client = Client::new(&source.server.url());
    };
    let fill = |source: &Source, rows| {
        source.sql(&format!("CREATE TABLE filler AS SELECT generate_series(1, {rows})"))
    };
    source.copies(&["accounts"]);
    restart(&mut source, r#"cp -a "$1" "$2""#, &[&data, &backup]);
    fill(&source, 20_000);
    source.sql(&payment(1));
    source.streams(&["accounts"]);

    restart(&mut source, r#"rm -r "$1" && mv "$2" "$1""#, &[&data, &backup]);
    let capture = source.capture(&["accounts"]);
    assert!(capture.run(&source.store).unwrap_err().to_string().contains("went back"));
    fill(&source, 60_000);
    assert!(capture.run(&source.store).unwrap_err().to_string().contains("went back"));
    source.check_run(&capture.afresh(true), &["accounts"]);
    source.sql(&payment(2));
    source.streams(&["accounts"]);
}
