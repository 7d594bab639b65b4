//! Loads into a real PostgreSQL: conformance, types, what a database cannot hold, and lost replies.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use timely_persist::arrow_array::types::Int32Type;
use timely_persist::arrow_array::*;
use timely_persist::arrow_schema::{Field, Schema};
use timely_persist::load::{BadValues, Load, LoaderKind};
use timely_persist::{ErrorKind, Store};

use crate::load_tables::{Database, append, append_rows, ints, run};
use crate::servers::Postgres;
use crate::support::{assert_error, eventually};

pub const STAGING: &str =
    "SELECT count(*) FROM pg_class WHERE starts_with(relname, '_tpersist_stage')";

fn check(loader: LoaderKind) {
    let server =
        Postgres::start_with(|server| server.configure("fsync = off\nwal_level = logical"));
    let load = Load::to(server.url()).loader(loader);
    let database = Database { load: load.clone(), sql: &|sql| server.sql(sql) };
    database.conform();
    database.nulls_bad_values_only_if_asked(Arc::new(StringArray::from(vec!["a", "b\0", "c"])));
    every_type_is_stored_and_retracted_exactly(&server, &load);
    values_out_of_range_are_counted(&load);
    text_outside_the_encoding_is_a_bad_value(&server, loader);
    only_rows_that_are_too_big_are_cut(&server, &load);
    published_tables_take_deletes_without_the_temp_privilege(&server, loader);
    a_small_change_scans_no_table(&server, &load);
    a_lost_reply_adds_nothing(&server, loader);
    a_stuck_load_is_fenced(&server, &load);
    assert_eq!(server.sql(STAGING), "0");

    let wrong = Load::to(server.url().replace(Postgres::PASSWORD, "wrong-pw"));
    let store = Store::in_memory().unwrap();
    append(&store, "n", &[("n", ints(&[1]))], &[1]);
    let said = format!("{wrong:?} {}", run(&wrong, &store, "n").unwrap_err());
    assert!(said.contains("authentication") && !said.contains("wrong-pw"), "{said}");
}

#[test]
fn postgres_conforms_with_the_direct_loader() {
    check(LoaderKind::Direct);
}

#[test]
fn postgres_conforms_with_the_insert_loader() {
    check(LoaderKind::Insert);
}

fn json(name: &str) -> Field {
    Field::new(name, timely_persist::arrow_schema::DataType::Utf8, true)
        .with_metadata([("ARROW:extension:name".to_owned(), "arrow.json".to_owned())])
}

fn every_type_is_stored_and_retracted_exactly(server: &Postgres, load: &Load) {
    let store = Store::in_memory().unwrap();
    let decimal = |value, scale| {
        Decimal128Array::from(vec![value]).with_precision_and_scale(20, scale).unwrap()
    };
    let wide = Decimal256Array::from(vec![arrow_buffer::i256::from_i128(i128::MIN)]);
    let cells: Vec<(ArrayRef, &str)> = vec![
        (Arc::new(BooleanArray::from(vec![true])), "t"),
        (Arc::new(Int8Array::from(vec![-128])), "-128"),
        (Arc::new(UInt8Array::from(vec![255])), "255"),
        (Arc::new(UInt16Array::from(vec![65535])), "65535"),
        (Arc::new(UInt32Array::from(vec![u32::MAX])), "4294967295"),
        (Arc::new(Float32Array::from(vec![-f32::NAN])), "NaN"),
        (Arc::new(decimal(0, 2)), "0.00"),
        (Arc::new(decimal(-1, 9)), "-0.000000001"),
        (Arc::new(decimal(100_000_000, 4)), "10000.0000"),
        (Arc::new(decimal(u64::MAX.into(), 1)), "1844674407370955161.5"),
        (
            Arc::new(wide.with_precision_and_scale(50, 2).unwrap()),
            "-1701411834604692317316873037158841057.28",
        ),
        (Arc::new(Date32Array::from(vec![-1])), "1969-12-31"),
        (Arc::new(Time32SecondArray::from(vec![3661])), "01:01:01"),
        (Arc::new(Time64NanosecondArray::from(vec![1000])), "00:00:00.000001"),
        (Arc::new(DurationMillisecondArray::from(vec![-1500])), "-00:00:01.5"),
        (Arc::new(TimestampMillisecondArray::from(vec![1])), "1970-01-01 00:00:00.001"),
        (
            Arc::new(TimestampSecondArray::from(vec![86400]).with_timezone("+00:00")),
            "1970-01-02 00:00:00+00",
        ),
        (Arc::new(BinaryArray::from(vec![&[0u8, 255][..]])), "\\x00ff"),
        (
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None])])),
            "[1,null]",
        ),
    ];
    let names: Vec<_> = (0..cells.len()).map(|at| format!("v{at}")).collect();
    let columns: Vec<_> =
        names.iter().zip(&cells).map(|(name, cell)| (name.as_str(), Arc::clone(&cell.0))).collect();
    for diff in [3, -2] {
        append(&store, "types", &columns, &[diff]);
        run(load, &store, "types").unwrap();
    }
    let expected: Vec<_> = cells.iter().map(|cell| cell.1).collect();
    assert_eq!(server.sql("SET timezone = 'UTC'; SELECT * FROM types"), expected.join("|"));

    // Rows that SQL's own equality takes for the same, or cannot compare.
    let floats = Float64Array::from(vec![Some(0.0), Some(-0.0), Some(f64::NAN), None, None]);
    let texts = StringArray::from(vec![None, None, None, Some("[1]"), Some("[ 1]")]);
    let schema = Schema::new(vec![Field::new("f", floats.data_type().clone(), true), json("j")]);
    let rows =
        RecordBatch::try_new(Arc::new(schema), vec![Arc::new(floats), Arc::new(texts)]).unwrap();
    for diffs in [[1, 1, 2, 1, 1], [-1, 0, -1, 0, -1]] {
        append_rows(&store, "alike", rows.clone(), &diffs);
        run(load, &store, "alike").unwrap();
    }
    assert_eq!(server.sql("SELECT * FROM alike ORDER BY f"), "-0|\nNaN|\n|[1]");
}

fn values_out_of_range_are_counted(load: &Load) {
    let store = Store::in_memory().unwrap();
    let arrays: Vec<ArrayRef> = vec![
        Arc::new(StringArray::from(vec!["{"])),
        Arc::new(Date32Array::from(vec![i32::MIN])),
        Arc::new(TimestampSecondArray::from(vec![i64::MAX])),
        Arc::new(TimestampNanosecondArray::from(vec![1])),
        Arc::new(DurationSecondArray::from(vec![i64::MIN])),
    ];
    let field = |at: usize| Field::new(format!("v{at}"), arrays[at].data_type().clone(), true);
    let schema = Schema::new(
        [json("j")].into_iter().chain((1..arrays.len()).map(field)).collect::<Vec<_>>(),
    );
    append_rows(&store, "ranges", RecordBatch::try_new(Arc::new(schema), arrays).unwrap(), &[1]);
    assert_eq!(run(&load.clone().bad_values(BadValues::Null), &store, "ranges").unwrap().nulled, 5);
}

/// Makes a database. Gives its URL, and a way to run statements there.
fn database(server: &Postgres, name: &str, options: &str) -> (String, impl Fn(&str) -> String) {
    server.sql(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"));
    let url = format!("{}{name}", server.url().strip_suffix("postgres").unwrap());
    let own = url.clone();
    (url, move |sql| server.sql_at(&own, sql))
}

fn text_outside_the_encoding_is_a_bad_value(server: &Postgres, loader: LoaderKind) {
    let texts = ["plain", "café €", "日本", "\u{81}", "か\u{309a}", "a\u{309a}", "😀"];
    let lists = texts.map(|text| Some([Some(text)]));
    let mut list = builder::ListBuilder::new(builder::StringBuilder::new());
    list.extend(lists);
    let columns: [(_, ArrayRef); 3] = [
        ("n", ints(&[0, 1, 2, 3, 4, 5, 6])),
        ("text", Arc::new(StringArray::from(texts.to_vec()))),
        ("list", Arc::new(list.finish())),
    ];
    let encodings = [
        ("win1252", vec![0, 1]),
        ("latin1", vec![0, 3]),
        ("euc_jis_2004", vec![0, 1, 2, 4]),
        ("sql_ascii", vec![0, 1, 2, 3, 4, 5, 6]),
    ];
    for (encoding, held) in encodings {
        let options = format!("ENCODING '{encoding}'");
        let (url, sql) = database(server, encoding, &options);
        let (store, load) = (Store::in_memory().unwrap(), Load::to(url).loader(loader));
        append(&store, "t", &columns, &[1; 7]);
        if held.len() < texts.len() {
            let refused = run(&load, &store, "t");
            assert_error(refused, ErrorKind::BadData, &["column `text` of row (n = ", "encoding"]);
        }
        let loaded = run(&load.clone().bad_values(BadValues::Null), &store, "t").unwrap();
        let kept = sql("SELECT text FROM t WHERE text IS NOT NULL AND list IS NOT NULL ORDER BY n");
        assert_eq!(kept, Vec::from_iter(held.iter().map(|&n| texts[n])).join("\n"), "{encoding}");
        assert_eq!(loaded.nulled, 2 * (7 - held.len() as u64), "{encoding}");
        append(&store, "t", &columns, &[-1; 7]);
        assert_eq!(run(&load, &store, "t").unwrap().deleted, 7);
    }
}

fn only_rows_that_are_too_big_are_cut(server: &Postgres, load: &Load) {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: String = std::iter::repeat_with(|| random.alphanumeric()).take(100).collect();
    let text = |text: &str| Arc::new(StringArray::from(vec![text])) as ArrayRef;
    // A value, the number of columns that have it, and how many of them it loses.
    let cases = [
        (ints(&[7]), 1016, 0),
        (ints(&[7]), 1018, 27),
        (text(&"x".repeat(23)), 338, 0),
        (text(&"x".repeat(23)), 340, 10),
        // Of one length, but the first is compressed to 13 bytes, and the second leaves 18 behind.
        (text(&"x".repeat(100)), 480, 0),
        (text(&noise), 480, 187),
    ];
    let (store, lenient) = (Store::in_memory().unwrap(), load.clone().bad_values(BadValues::Null));
    for (case, (value, width, lost)) in cases.into_iter().enumerate() {
        let (table, names) =
            (format!("wide{case}"), Vec::from_iter((0..width).map(|n| format!("v{n}"))));
        let mut columns = Vec::from_iter(names.iter().map(|name| (&**name, Arc::clone(&value))));
        append(&store, &table, &columns, &[1]);
        if lost > 0 {
            let first = format!("column `v{}`", width - lost);
            assert_error(run(load, &store, &table), ErrorKind::BadData, &[&first, "too big"]);
        }
        assert_eq!(run(&lenient, &store, &table).unwrap().nulled, lost, "case {case}");
        let nulls = format!(
            "SELECT count(*) FROM {table} t, json_each_text(to_json(t)) WHERE value IS NULL"
        );
        assert_eq!(server.sql(&nulls), lost.to_string());
        // A column that comes later does not move the cut.
        columns.extend((lost > 0).then(|| ("later", new_null_array(value.data_type(), 1))));
        append(&store, &table, &columns, &[-1]);
        assert_eq!(run(load, &store, &table).unwrap().deleted, 1, "case {case}");
    }
    assert_eq!(server.sql("SELECT count(*) FROM pg_class WHERE relname ~ '_tpersist_trial'"), "0");
}

fn published_tables_take_deletes_without_the_temp_privilege(server: &Postgres, loader: LoaderKind) {
    let (url, sql) = database(server, "published", "");
    sql(&format!(
        "CREATE USER plain PASSWORD '{}'; GRANT CREATE ON SCHEMA public TO plain; \
         REVOKE TEMP ON DATABASE published FROM PUBLIC; CREATE PUBLICATION everything FOR ALL TABLES",
        Postgres::PASSWORD
    ));
    sql("SELECT pg_create_logical_replication_slot('slot', 'test_decoding')");
    let load = Load::to(url.replace("tester:", "plain:")).loader(loader);
    let store = Store::in_memory().unwrap();
    let change = |values: ArrayRef, diffs: &[i64]| {
        append(&store, "t", &[("n", values)], diffs);
        run(&load, &store, "t").unwrap();
        sql(
            "SELECT string_agg(n::text, ' ' ORDER BY n), (SELECT relreplident FROM pg_class WHERE relname = 't') FROM t",
        )
    };
    let narrow = |values: &[i32]| Arc::new(Int32Array::from(values.to_vec()));
    assert_eq!(change(narrow(&[1, 2, 3, 4]), &[1; 4]), "1 2 3 4|f");
    assert_eq!(change(narrow(&[1]), &[-1]), "2 3 4|f");
    // The first release made tables like this. One step retracts, and one fills the table again.
    sql("ALTER TABLE t REPLICA IDENTITY DEFAULT");
    assert_eq!(change(narrow(&[2]), &[-1]), "3 4|f");
    sql("ALTER TABLE t REPLICA IDENTITY DEFAULT");
    assert_eq!(change(ints(&[5]), &[1]), "3 4 5|f");
    // An identity of the user's own stays.
    sql("ALTER TABLE t REPLICA IDENTITY DEFAULT, ADD PRIMARY KEY (n)");
    assert_eq!(change(ints(&[3]), &[-1]), "4 5|d");
    let changes = sql("SELECT data FROM pg_logical_slot_get_changes('slot', NULL, NULL)");
    assert!(changes.contains("table public.t: DELETE: n[integer]:2"), "{changes}");
    assert!(!changes.contains("_tpersist_stage"), "a subscriber has no such table: {changes}");
}

fn a_small_change_scans_no_table(server: &Postgres, load: &Load) {
    let (store, all) = (Store::in_memory().unwrap(), Vec::from_iter(0..40_000));
    let change = |values: &[i64], diff| {
        append(
            &store,
            "big",
            &[("n", ints(values)), ("m", ints(values))],
            &vec![diff; values.len()],
        );
        run(load, &store, "big").unwrap();
    };
    let scanned = |deleted: &str| {
        let sql = format!(
            "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'big' AND n_tup_del = {deleted}"
        );
        eventually("the statistics arrive", || !server.sql(&sql).is_empty());
        server.sql(&sql).parse::<u64>().unwrap()
    };
    change(&all, 1);
    change(&all[..10], -1);
    let before = scanned("10");
    change(&all[10..20], -1);
    assert!(scanned("20") - before <= 20);
    assert_eq!(server.sql("SELECT count(*), min(n) FROM big"), "39980|20");
}

/// Passes connections on to `port`, and cuts the one that sends commit number `cut`: after the server
/// has answered if `lands`, and otherwise before it hears. Gives its own port and the count of commits.
pub fn proxy(port: u16, cut: usize, lands: bool) -> (u16, Arc<AtomicUsize>) {
    let (listener, commits) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let result = (listener.local_addr().unwrap().port(), Arc::clone(&commits));
    fn pump(from: &TcpStream, to: &TcpStream, passes: impl Fn(&[u8]) -> bool + Send + 'static) {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        to.set_nodelay(true).unwrap();
        std::thread::spawn(move || {
            let mut bytes = vec![0; 1 << 16];
            while let Ok(len @ 1..) = from.read(&mut bytes)
                && passes(&bytes[..len])
                && to.write_all(&bytes[..len]).is_ok()
            {}
            let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        });
    }
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let (doomed, commits) = (Arc::new(AtomicBool::new(false)), Arc::clone(&commits));
            let marked = Arc::clone(&doomed);
            pump(&client, &server, move |bytes| {
                let is_it = bytes.ends_with(b"COMMIT\0") && commits.fetch_add(1, SeqCst) == cut;
                marked.fetch_or(is_it, SeqCst);
                lands || !is_it
            });
            pump(&server, &client, move |_| !doomed.load(SeqCst));
        }
    });
    result
}

/// Case L3, for every commit of a run.
fn a_lost_reply_adds_nothing(server: &Postgres, loader: LoaderKind) {
    let (store, mut last) = (Store::in_memory().unwrap(), 0);
    append(&store, "lost", &[("n", ints(&[0]))], &[2]);
    run(&Load::to(server.url()), &store, "lost").unwrap();
    for lands in [true, false] {
        for cut in 0.. {
            append(&store, "lost", &[("n", ints(&[last, last + 1]))], &[-2, 2]);
            last += 1;
            let (port, commits) = proxy(server.port, cut, lands);
            let url = server.url().replace(&format!(":{}/", server.port), &format!(":{port}/"));
            let loaded = run(&Load::to(url).loader(loader), &store, "lost").unwrap();
            assert_eq!((loaded.inserted, loaded.deleted, loaded.commits), (2, 2, 1));
            assert_eq!(server.sql("SELECT * FROM lost"), format!("{last}\n{last}"));
            if commits.load(SeqCst) <= cut {
                assert!(cut >= 4);
                break;
            }
        }
    }
}

fn a_stuck_load_is_fenced(server: &Postgres, load: &Load) {
    let store = Store::in_memory().unwrap();
    append(&store, "stuck", &[("n", ints(&[1]))], &[1]);
    let gate = Arc::new(std::sync::Barrier::new(2));
    let waits = Arc::clone(&gate);
    let stuck = load.clone().progress(move |_| _ = (waits.wait(), waits.wait()));
    std::thread::scope(|scope| {
        let earlier = scope.spawn(|| run(&stuck, &store, "stuck"));
        gate.wait();
        let later = run(load, &store, "stuck");
        gate.wait();
        assert_eq!(later.unwrap().inserted, 1);
        assert_error(earlier.join().unwrap(), ErrorKind::Conflict, &["fenced and stops"]);
    });
    assert_eq!(server.sql("SELECT * FROM stuck"), "1");
}
