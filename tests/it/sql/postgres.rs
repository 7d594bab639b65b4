//! `tpersist sql` against a real PostgreSQL. Each test starts one server, and tries much on it.

use std::process::Command;
use std::time::{Duration, Instant};

use super::{CASES, Source, UPSERT, ids, respelled_key_stays_one_row, rows, types};
use crate::command::Sandbox;
use crate::servers::{Postgres, run};

fn with_source(server: &Postgres, test: impl FnOnce(&Source<'_>)) {
    let execute = |sql: &str| drop(server.sql(sql));
    test(&Source { sandbox: &Sandbox::new(), url: server.url(), execute: &execute });
}

#[test]
fn cursors_behave_as_on_sqlite() {
    let server = Postgres::start();
    CASES.iter().for_each(|case| with_source(&server, case));
    with_source(&server, |source| {
        let create = r#"CREATE TABLE words (w text COLLATE "und-x-icu"); INSERT INTO words VALUES ('a'), ('B')"#;
        source.sync(create, "words", "--cursor w");
        source.sync("INSERT INTO words VALUES ('b')", "words", "--cursor w");
        assert_eq!(ids(source.sandbox, "words"), "B a b");

        let create = r#"CREATE SCHEMA "S"; CREATE TABLE "S".t AS SELECT now() AS at"#;
        source.sync(create, "S.t", "--cursor at");
        let endless = r#"INSERT INTO "S".t VALUES ('infinity')"#;
        source.refuses(endless, "S.t", "--cursor at", &["infinity", "could be missed"]);
    });
}

#[test]
fn every_type_is_kept_whatever_the_servers_settings() {
    let settings = "datestyle = 'German'\ntimezone = 'Asia/Kolkata'\nbytea_output = escape\nextra_float_digits = -3";
    let server = Postgres::start_with(|server| server.configure(settings));
    with_source(&server, |source| {
        let columns = [
            ("(-32768)::int2", "Int16", "-32768"),
            ("7::positive", "Int32", "7"),
            ("9223372036854775807", "Int64", "9223372036854775807"),
            ("(-0.05)::numeric(5,2)", "Decimal128(5, 2)", "-0.05"),
            ("1200::numeric(2,-2)", "Decimal128(4, 0)", "1200"),
            ("1e40::numeric(50,1)", "Decimal256(50, 1)", &format!("1{:040}.0", 0)),
            ("'NaN'::float4", "Float32", "NaN"),
            ("0.1::float8 + 0.2", "Float64", "0.30000000000000004"),
            ("true", "Boolean", "true"),
            ("'0001-02-03'::date", "Date32", "0001-02-03"),
            ("'23:59:59.999999'::time", "Time64(µs)", "23:59:59.999999"),
            ("'1960-01-01 00:00:00.25'::timestamp", "Timestamp(µs)", "1960-01-01T00:00:00.250"),
            (
                "'1800-01-01 02:00+02'::timestamptz",
                "Timestamp(µs, \"+00:00\")",
                "1800-01-01T00:00:00Z",
            ),
            ("'[12345678901234567890.1]'::jsonb", "Utf8", "[12345678901234567890.1]"),
            (r"'\x00ff'::bytea", "Binary", "00ff"),
            ("repeat('a', 32)::uuid", "Utf8", "aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa"),
            ("ARRAY[1]", "Utf8", "{1}"),
            ("'glad'::mood", "Utf8", "glad"),
            ("'36 hours'::interval", "Utf8", "36:00:00"),
            ("'-infinity'::timestamp", "Utf8", "-infinity"),
            ("'0044-03-15 BC'::date", "Utf8", "0044-03-15 BC"),
            ("'0044-03-15 BC'::timestamp", "Utf8", "0044-03-15 00:00:00 BC"),
            ("'24:00'::time", "Utf8", "24:00:00"),
        ];
        let select: Vec<_> =
            columns.iter().enumerate().map(|(at, column)| format!("{} c{at}", column.0)).collect();
        let create = format!(
            "CREATE TYPE mood AS ENUM ('glad'); CREATE DOMAIN positive AS int;
             CREATE TABLE t AS SELECT {}; INSERT INTO t DEFAULT VALUES",
            select.join(", ")
        );
        source.sync(&create, "t", "--cursor c15");
        let expected = [",".repeat(columns.len() - 1), columns.map(|column| column.2).join(",")];
        assert_eq!(rows(source.sandbox, "t"), expected);
        assert_eq!(types(source.sandbox, "t"), columns.map(|column| column.1).join("; "));
        assert!(source.sandbox.out("export data t --format jsonl").contains(r#""c13":[1234"#));

        let create = "CREATE TABLE n (x numeric, at int2); INSERT INTO n VALUES (1.5, 0)";
        source.sync(create, "n", "--cursor at");
        let long = "123456789012345678901234567890.123456789012";
        source.sync(&format!("INSERT INTO n VALUES ({long}, 0)"), "n", "--cursor at");
        assert_eq!(types(source.sandbox, "n"), "Decimal256(42, 12); Int16");
        let special = "ALTER TABLE n ALTER at TYPE int8; INSERT INTO n VALUES ('NaN', 0)";
        assert!(source.sync(special, "n", "--cursor at").contains("kept as text"));
        assert_eq!(ids(source.sandbox, "n"), format!("1.500000000000 {long} NaN"));
        let bytes = "ALTER TABLE n ALTER x TYPE bytea USING x::text::bytea";
        source.refuses(bytes, "n", "--cursor at", &["column `x`"]);
    });
}

#[test]
fn retyped_columns_repeat_no_row() {
    let server = Postgres::start();
    with_source(&server, |source| {
        let moment = "timestamp '2024-01-01 10:00'";
        for (case, (value, retype, aged)) in [
            (moment, "timestamptz USING x AT TIME ZONE 'UTC'", false),
            (moment, "timestamptz USING x AT TIME ZONE 'UTC'", true),
            (moment, "text", true),
            (moment, "date", false),
            ("1.25::numeric(5,2)", "numeric(5,1)", true),
            ("7", "bigint USING x * 100", false),
            ("text '007'", "int USING x::int", true),
            ("json '[1,2]'", "jsonb", false),
        ]
        .into_iter()
        .enumerate()
        {
            let table = &format!("t{case}");
            source.sync(
                &format!("CREATE TABLE {table} AS SELECT 1 id, 0 AS at, {value} x"),
                table,
                "--cursor at",
            );
            if aged {
                source.forget_column_types(table);
            }
            let alter = format!(
                "ALTER TABLE {table} ALTER x TYPE {retype}; INSERT INTO {table} SELECT 2, at, x FROM {table}"
            );
            let said = source.sync(&alter, table, "--cursor at");
            assert!(aged || said.contains("`x`"), "{said}");
            assert_eq!(ids(source.sandbox, table), "1 2", "{retype}");
        }

        let create = format!(
            "CREATE TABLE c AS SELECT 1 id, {moment} AS at; CREATE TABLE k AS SELECT 1 rev, at FROM c"
        );
        source.sync(&create, "c", "--cursor at");
        let zoned = "ALTER at TYPE timestamptz USING at AT TIME ZONE 'UTC'";
        let later = "INSERT INTO c SELECT 2, at + interval '1 hour' FROM c";
        source.sync(&format!("ALTER TABLE c {zoned}; {later}"), "c", "--cursor at");
        assert_eq!(ids(source.sandbox, "c"), "1 2");

        let flags = &format!("{UPSERT} --key at");
        source.sync("SELECT", "k", flags);
        source.refuses(&format!("ALTER TABLE k {zoned}"), "k", flags, &["`at`", "stored keys"]);
        source.refuses(
            "ALTER TABLE t0 ALTER at TYPE text",
            "t0",
            "--cursor at",
            &["`at`", "saved cursor"],
        );
    });
}

#[test]
fn keys_are_compared_as_postgres_compares_them() {
    let server = Postgres::start();
    with_source(&server, |source| {
        server.sql("CREATE EXTENSION citext; CREATE DOMAIN email AS citext");
        respelled_key_stays_one_row(source, "a", "email", ["Ada", "ADA", "ada"]);
        respelled_key_stays_one_row(source, "b", "bpchar", ["a", "a  ", "a "]);

        let create = "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
            CREATE TABLE c (rev int, id text COLLATE loose PRIMARY KEY); INSERT INTO c VALUES (1, 'a')";
        source.refuses(create, "c", UPSERT, &["`id`", "nondeterministic collation `loose`"]);
        assert!(source.sync("SELECT", "c", &format!("{UPSERT} --key id")).contains("stored twice"));

        let create = "CREATE TABLE parent (rev int, id int PRIMARY KEY); CREATE TABLE child () INHERITS (parent);
            INSERT INTO parent VALUES (1, 1); INSERT INTO child VALUES (2, 2)";
        source.sync(create, "parent", UPSERT);
        source.refuses("INSERT INTO child VALUES (3, 1)", "parent", UPSERT, &["(1)", "inherit"]);
        assert_eq!(ids(source.sandbox, "parent"), "1 2");
    });
}

#[test]
fn cursors_keep_their_order_in_any_encoding_and_as_oids() {
    let server = Postgres::start();
    with_source(&server, |source| {
        let create = "CREATE TABLE o (id oid); INSERT INTO o VALUES (3)";
        source.sync(create, "o", "--cursor id --lookback 10");
        source.sync("INSERT INTO o VALUES (1), (4000000000)", "o", "--cursor id --lookback 10");
        source.sync("INSERT INTO o VALUES (2)", "o", "--cursor id --lookback 9000000000");
        assert_eq!(ids(source.sandbox, "o"), "1 2 3 4000000000");
    });
    server.sql("CREATE DATABASE west ENCODING 'WIN1252' TEMPLATE template0");
    let url = format!("{}?dbname=west", server.url());
    let execute = |sql: &str| {
        drop(run(Command::new("psql").env("PGCLIENTENCODING", "UTF8").args([&url, "-Xc", sql])))
    };
    let source = Source { sandbox: &Sandbox::new(), url: url.clone(), execute: &execute };
    // There the order is €, Š, é, ÿ.
    for (table, kind, expected) in
        [("t", "text", "aé aÿ aŠ a€"), ("c", "char(3)", "aé  aÿ  aŠ  a€ ")]
    {
        let create = format!("CREATE TABLE {table} (w {kind}); INSERT INTO {table} VALUES ('aé')");
        source.sync(&create, table, "--cursor w");
        source.sync(
            &format!("INSERT INTO {table} VALUES ('a€'), ('aÿ'), ('aŠ')"),
            table,
            "--cursor w",
        );
        assert_eq!(ids(source.sandbox, table), expected);
        source.sandbox.out(&source.line(table, "--cursor w --mode overwrite"));
    }
}

#[test]
fn refilled_table_is_never_seen_empty() {
    let (server, sandbox) = (Postgres::start(), Sandbox::new());
    server.sql(&format!(
        "CREATE TABLE t (id int); CREATE VIEW v AS TABLE t; CREATE MATERIALIZED VIEW m AS TABLE t;
         CREATE FUNCTION f() RETURNS SETOF t STABLE LANGUAGE plpgsql AS 'BEGIN RETURN QUERY TABLE t; END';
         CREATE VIEW hidden AS SELECT * FROM f(); CREATE TABLE p (id int) PARTITION BY RANGE (id);
         CREATE TABLE part PARTITION OF p DEFAULT; CREATE USER app PASSWORD '{}'; GRANT SELECT (id) ON t TO app",
        Postgres::PASSWORD
    ));
    let refill = |table, id| format!("TRUNCATE {table}; INSERT INTO {table} VALUES ({id})");
    for (table, user, change, expected) in [
        ("t", "tester", refill("t", 1), "1"),
        ("v", "tester", refill("t", 2), "2"),
        ("p", "tester", refill("part", 3), "3"),
        ("hidden", "tester", refill("t", 4), "4"),
        ("t", "app", refill("t", 5), "5"),
        (
            "m",
            "tester",
            "DROP MATERIALIZED VIEW m; CREATE MATERIALIZED VIEW m AS TABLE t".into(),
            "5",
        ),
        (
            "t",
            "tester",
            "DROP VIEW v, hidden; DROP MATERIALIZED VIEW m; ALTER TABLE t ALTER id TYPE bigint USING 6"
                .into(),
            "6",
        ),
    ] {
        let url = server.url().replace("tester", user);
        let line = format!("sql data {table} --from {url} --table {table}");
        sandbox.out(&line);
        // The change commits only once the read waits for it.
        let until_awaited = "DO $$ BEGIN FOR i IN 1..3000 LOOP
            EXIT WHEN EXISTS (SELECT FROM pg_locks WHERE NOT granted); PERFORM pg_sleep(0.02); END LOOP; END $$";
        std::thread::scope(|scope| {
            scope.spawn(|| server.sql(&format!("{change}; {until_awaited}")));
            let sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
            crate::support::eventually("the change has its locks", || server.sql(sleeping) == "1");
            sandbox.out(&line);
        });
        assert_eq!(ids(&sandbox, table), expected, "{change}");
    }
}

#[test]
fn row_security_is_reported_once_where_it_applies() {
    let (server, sandbox) = (Postgres::start(), Sandbox::new());
    server.sql(&format!(
        "CREATE TABLE t AS SELECT generate_series(1, 3) id; CREATE USER app PASSWORD '{}';
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id < 2); CREATE TABLE closed (id int);
         CREATE VIEW whole AS TABLE t; CREATE VIEW own AS TABLE t; ALTER VIEW own OWNER TO app;
         GRANT SELECT ON t, whole TO app",
        Postgres::PASSWORD
    ));
    let line = |user, table| {
        format!("sql data {table} --from {} --table {table}", server.url().replace("tester", user))
    };
    for (user, table, expected) in [
        ("tester", "t", "1 2 3"),
        ("app", "t", "1"),
        ("app", "whole", "1 2 3"),
        ("tester", "own", "1"),
    ] {
        let said = sandbox.says(&line(user, table), 0, &[]);
        assert_eq!(said.matches("row security").count(), usize::from(expected == "1"), "{said}");
        assert_eq!(ids(&sandbox, table), expected);
    }
    sandbox.says(&line("app", "closed"), 1, &["permission denied"]);
}

#[test]
fn restart_in_mid_read_repeats_nothing_and_reruns_use_the_index() {
    let (server, mut sandbox) = (Postgres::start(), Sandbox::new());
    // Until the server has restarted, a read stalls at one row.
    server.sql(
        "CREATE TABLE t AS SELECT id, id / 7 AS at, md5(id::text) AS name FROM generate_series(1, 20000) id;
         CREATE INDEX ON t (at); CREATE INDEX ON t (name); ANALYZE t;
         CREATE TABLE born AS SELECT pg_postmaster_start_time() AS at;
         CREATE FUNCTION stall() RETURNS int STABLE LANGUAGE plpgsql AS
             'BEGIN PERFORM pg_sleep(100) FROM born WHERE at = pg_postmaster_start_time(); RETURN 0; END';
         CREATE VIEW v AS SELECT *, CASE WHEN id = 15000 THEN stall() END FROM t",
    );
    let line = format!("sql data v --from {} --table v --cursor at", server.url());
    let mut ingest = sandbox.spawn(&format!("{line} --checkpoint-rows 1000 --lookback 3"));
    let started = Instant::now();
    while sandbox.try_out("export data v").lines().count() < 5000 {
        assert!(started.elapsed() < Duration::from_secs(60), "no rows arrived");
        std::thread::sleep(Duration::from_millis(100));
    }
    assert!(ingest.0.try_wait().unwrap().is_none());
    server.crash();
    server.resume();
    assert!(ingest.0.wait().unwrap().success());
    let mut expected: Vec<_> = (1..=20000).map(|id| id.to_string()).collect();
    expected.sort();
    assert!(ids(&sandbox, "v") == expected.join(" "));

    sandbox.environment.push(("TPERSIST_LOG".into(), "timely_persist::ingest=debug".into()));
    for cursor in ["at", "name"] {
        let line = format!("sql data {cursor} --from {} --table t --cursor {cursor}", server.url());
        sandbox.out(&line);
        let log = sandbox.says(&line, 0, &["sql=", "nothing new"]);
        for (_, sql) in log.lines().filter_map(|line| line.split_once("sql=")) {
            let sql: String = serde_json::from_str(sql).unwrap();
            let plan = server.sql(&format!("EXPLAIN {sql}"));
            assert!(plan.contains("Index Cond"), "{sql}: {plan}");
        }
    }
}

#[test]
fn passwords_stay_secret_and_sslmode_is_honoured() {
    let (server, mut sandbox) = (Postgres::start(), Sandbox::new());
    server.sql("CREATE TABLE t AS SELECT 1 AS id; CREATE VIEW tls AS SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()");
    sandbox.environment.push(("TPERSIST_LOG".into(), "debug".into()));
    let (url, address) = (server.url(), format!("127.0.0.1:{}/postgres", server.port));
    for (arguments, status) in [
        (format!("t --from {url} --table t --cursor id"), 0),
        (format!("t --from {url} --table nothing"), 1),
        (format!("t --from {url}?sslmode=require --table t"), 1),
        (format!("t --from {url}?nonsense=1 --table t"), 2),
        (format!("t --from postgres://tester:s3cret@{address} --table t"), 1),
        (format!("t --from postgres://tester:a@s3cret/b@{address} --table t"), 2),
        (
            format!(
                "t --from postgres://{address}?user=tester&password=s3cret@127.0.0.1:{} --table t",
                server.port
            ),
            1,
        ),
        (format!("t --from mysql://tester:s3cret@{address} --table t"), 2),
        (format!("t {url} --table t"), 2),
        (format!("t --form={url} --table t"), 2),
        (format!("t --from {url} --table t --mode {url}"), 2),
        (format!("{url} --from {url} --table t"), 2),
    ] {
        let said = sandbox.says(&format!("sql data {arguments}"), status, &[]);
        assert!(!said.contains("s3cret"), "{said}");
    }
    let found = Command::new("grep").args(["-r", "s3cret"]).arg(sandbox.path("data")).status();
    assert_eq!(found.unwrap().code(), Some(1));

    sandbox.environment = vec![("PGPASSWORD".into(), Postgres::PASSWORD.into())];
    let line = |host: &str, query: &str| {
        let url = format!("postgres://tester@{host}:{}/postgres?sslmode={query}", server.port);
        format!("sql data tls --from {url} --table tls --mode overwrite")
    };
    let connects = |host: &str, query: &str, encrypted: &str| {
        sandbox.out(&line(host, query));
        assert_eq!(ids(&sandbox, "tls"), encrypted, "{query}");
    };
    let refused = |host: &str, query: &str| sandbox.says(&line(host, query), 1, &["certificate"]);
    let certify = |name: &str, more: &str| {
        let words = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
             -keyout {name}.key -out {name}.crt {more}"
        );
        run(Command::new("openssl").args(words.split_whitespace()).current_dir(sandbox.path("")));
    };
    let serve = |name: &str| {
        for ending in ["key", "crt"] {
            let copy = server.data().join(format!("server.{ending}"));
            std::fs::copy(sandbox.path(&format!("{name}.{ending}")), &copy).unwrap();
            server.own(&copy);
        }
        server.configure("ssl = on");
        server.crash();
        server.resume();
    };
    let (named, unnamed) = ("127.0.0.1", "localhost");
    let name = "-addext subjectAltName=IP:127.0.0.1";
    certify("root", "");
    certify("own", name);
    certify(
        "leaf",
        &format!("{name} -CA root.crt -CAkey root.key -addext basicConstraints=CA:FALSE"),
    );
    connects(named, "prefer", "false");

    serve("leaf");
    connects(named, "disable", "false");
    for query in ["allow", "prefer", "require", "verify-ca&sslrootcert=root.crt"] {
        connects(unnamed, query, "true");
    }
    connects(named, "verify-full&sslrootcert=root.crt", "true");
    refused(unnamed, "verify-full&sslrootcert=root.crt");
    refused(named, "verify-full");
    for mode in ["require", "verify-ca", "verify-full"] {
        refused(named, &format!("{mode}&sslrootcert=own.crt"));
    }

    sandbox.write(
        "ca.cnf",
        "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256",
    );
    sandbox.write("index", "");
    sandbox.write("number", "01");
    for step in ["-gencrl -out none.crl", "-revoke leaf.crt", "-gencrl -out leaf.crl"] {
        let words = format!("ca -config ca.cnf -cert root.crt -keyfile root.key -crldays 1 {step}");
        run(Command::new("openssl").args(words.split(' ')).current_dir(sandbox.path("")));
    }
    connects(unnamed, "verify-ca&sslrootcert=root.crt&sslcrl=none.crl", "true");
    refused(unnamed, "verify-ca&sslrootcert=root.crt&sslcrl=leaf.crl");
    connects(named, "require&ssl_max_protocol_version=TLSv1.2&sslsni=0", "true");

    serve("own");
    connects(named, "verify-full&sslrootcert=own.crt", "true");
    refused(unnamed, "verify-full&sslrootcert=own.crt");
    refused(named, "verify-ca&sslrootcert=root.crt");
    sandbox.write(".postgresql/root.crt", std::fs::read(sandbox.path("own.crt")).unwrap());
    connects(named, "verify-full", "true");
}
