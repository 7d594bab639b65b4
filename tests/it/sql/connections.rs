//! libpq's conventions, against a real PostgreSQL. Every run names that server's host and port somehow.

use std::os::unix::fs::PermissionsExt;

use super::{ids, rows};
use crate::command::Sandbox;
use crate::servers::Postgres;

const WHO: &str = "CREATE VIEW who AS SELECT current_user::text AS role, current_database()::text AS db,
    current_setting('application_name') AS app, inet_server_port() IS NULL AS socket; GRANT SELECT ON who TO PUBLIC";

fn line(url: &str) -> String {
    format!("sql data who --from '{url}' --table who --mode overwrite")
}

fn set(sandbox: &mut Sandbox, variables: &[(&str, &str)]) {
    sandbox.environment =
        variables.iter().map(|&(name, value)| (name.into(), value.into())).collect();
}

#[track_caller]
fn who(sandbox: &Sandbox, url: &str) -> String {
    sandbox.out(&line(url));
    rows(sandbox, "who").concat()
}

#[test]
fn variables_and_files_complete_a_url() {
    let server = Postgres::start_with(|server| {
        server
            .configure(&format!("unix_socket_directories = '{}'", server.folder.path().display()));
    });
    server.sql(&format!("{WHO}; CREATE USER app PASSWORD 'a:b'"));
    server.sql("CREATE DATABASE shop TEMPLATE postgres");
    let (mut sandbox, port) = (Sandbox::new(), &*server.port.to_string());
    let own =
        [("PGHOST", "127.0.0.1"), ("PGPORT", port), ("PGUSER", "app"), ("PGDATABASE", "shop")];
    let with = |more: &[(&'static str, &'static str)]| [&own[..], more].concat();

    set(&mut sandbox, &with(&[("PGPASSWORD", "a:b"), ("PGAPPNAME", "mine")]));
    assert_eq!(who(&sandbox, "postgres://"), "app,shop,mine,false");
    assert_eq!(who(&sandbox, "postgres://127.0.0.1/postgres"), "app,postgres,mine,false");
    assert_eq!(who(&sandbox, &server.url()), "tester,postgres,mine,false");
    sandbox.write(
        ".pg_service.conf",
        "[other]\nuser=x\n[books]\n# The ledger.\ndbname=postgres\n[last]\nuser=x",
    );
    assert_eq!(who(&sandbox, "postgres://?service=books"), "app,postgres,mine,false");
    sandbox.says(&line("postgres://?service=boks"), 1, &["service is not defined"]);

    set(
        &mut sandbox,
        &with(&[("PGPASSWORD", "a:b"), ("PGSSLMODE", "verify-full"), ("PGSSLROOTCERT", "none")]),
    );
    let socket = format!("postgres://?host={}", server.folder.path().display());
    assert_eq!(who(&sandbox, &socket), "app,shop,timely-persist,true");

    let passwords =
        format!("*:*:postgres:app:wrong\n127.0.0.1:{port}:*:app:a\\:b\n*:*:*:*:wrong\n");
    for (file, more) in [("secrets", &[("PGPASSFILE", "secrets")][..]), (".pgpass", &[])] {
        set(&mut sandbox, &with(more));
        sandbox.write(file, &passwords);
        let chmod = |mode| {
            std::fs::set_permissions(sandbox.path(file), PermissionsExt::from_mode(mode)).unwrap()
        };
        chmod(0o644);
        sandbox.says(&line("postgres://"), 1, &["password file", "ignored"]);
        chmod(0o600);
        assert_eq!(who(&sandbox, "postgres://"), "app,shop,timely-persist,false");
    }

    let valid = "postgres://?keepalives_count=3&gssencmode=disable&client_encoding=LATIN1&sslcompression=0\
        &fallback_application_name=a+b&requiressl=0&krbsrvname=x&hostaddr=127.0.0.1&load_balance_hosts=random";
    for kind in ["any", "primary", "read-write", "prefer-standby"] {
        assert_eq!(
            who(&sandbox, &format!("{valid}&target_session_attrs={kind}")),
            "app,shop,a+b,false"
        );
    }
    for (query, status, word) in [
        ("target_session_attrs=standby", 1, "not standby"),
        ("ssl=true", 1, "TLS"),
        ("gssencmode=require", 2, "gssencmode"),
        ("keepalives_count=some", 2, "whole number"),
        ("sslmod=require", 2, "`sslmod`"),
    ] {
        sandbox.says(&line(&format!("postgres://?{query}")), status, &[word]);
    }
}

#[test]
fn time_limits_of_the_role_end_no_read_or_load() {
    let (server, sandbox) = (Postgres::start(), Sandbox::new());
    let limits = ["statement", "lock", "idle_in_transaction_session", "idle_session"];
    let each = |spell: fn(&str) -> String, between| limits.map(spell).join(between);
    server.sql(&format!(
        "CREATE VIEW who AS SELECT {} AS limits FROM pg_sleep(0.6); CREATE USER app SUPERUSER PASSWORD '{}'; {}",
        each(|name| format!("current_setting('{name}_timeout')"), " || "),
        Postgres::PASSWORD,
        each(|name| format!("ALTER ROLE app SET {name}_timeout = 500"), "; ")
    ));
    let url = server.url().replace("tester", "app");
    assert_eq!(who(&sandbox, &url), "0000");
    sandbox.says(
        &line(&format!("{url}?options=-cstatement_timeout%3D300")),
        1,
        &["statement timeout"],
    );

    server.sql(
        "CREATE FUNCTION stall() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.6); END';
         CREATE EVENT TRIGGER slow ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION stall()",
    );
    server.sql("DROP VIEW who");
    sandbox.out(&format!("load data who --to {url}"));
    assert_eq!(server.sql("SELECT limits FROM who"), "0000");
}

#[test]
fn consensus_gets_its_tables_only_with_a_store() {
    let (server, sandbox) = (Postgres::start(), Sandbox::new());
    let tables = || server.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'");
    let consensus = format!("--consensus {}", server.url());
    sandbox.write("a.csv", "id\n1\n");
    sandbox.out("ingest data t a.csv");
    for command in ["inspect data", "export data t", "verify data", "ingest data t a.csv"] {
        sandbox.says(&format!("{command} {consensus}"), 1, &["the consensus is empty"]);
    }
    assert_eq!(tables(), "0");
    sandbox.out(&format!("ingest new t a.csv {consensus}"));
    assert_eq!((&*tables(), &*sandbox.out(&format!("export new t {consensus}"))), ("2", "id\n1\n"));
    assert_eq!(ids(&sandbox, "t"), "1");
}
