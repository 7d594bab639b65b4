//! Real connectors from PyPI, which `scripts/install-connectors` installs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use serde_json::{Value, json};
use tiny_http::{Response, Server};

use crate::airbyte_script::{ids, rows};
use crate::command::Sandbox;
use crate::support::eventually;

const DAYS: i64 = 24;
const ROWS_A_DAY: i64 = 20;
const BAD_DAY: i64 = 20;

fn installed(environment: &str, program: &str) -> String {
    let path =
        format!("{}/target/connectors/{environment}/bin/{program}", env!("CARGO_MANIFEST_DIR"));
    assert!(
        std::path::Path::new(&path).exists(),
        "{program} is missing: run scripts/install-connectors"
    );
    shlex::try_quote(&path).unwrap().into_owned()
}

#[derive(Default)]
struct Traffic {
    slices: AtomicUsize,
    /// Requests for any other host, which come here as to a proxy and are refused.
    elsewhere: AtomicUsize,
    failing: AtomicBool,
}

/// An API with some rows for each day of January 2024.
struct Api {
    server: Arc<Server>,
    traffic: Arc<Traffic>,
    url: String,
}

impl Api {
    fn start() -> Self {
        let server = Arc::new(Server::http("127.0.0.1:0").unwrap());
        let url = format!("http://{}", server.server_addr());
        let api = Self { server: Arc::clone(&server), traffic: Arc::default(), url };
        let traffic = Arc::clone(&api.traffic);
        std::thread::spawn(move || {
            for request in server.incoming_requests() {
                let day = request
                    .url()
                    .strip_prefix("/events?day=2024-01-")
                    .map(|day| day.parse::<i64>().unwrap());
                traffic.elsewhere.fetch_add(usize::from(day.is_none()), SeqCst);
                let response = match day
                    .filter(|day| *day != BAD_DAY || !traffic.failing.load(SeqCst))
                {
                    Some(day) => {
                        let row = |n| json!({"id": (day - 1) * ROWS_A_DAY + n, "day": format!("2024-01-{day:02}")});
                        std::thread::sleep(Duration::from_millis(60));
                        Response::from_string(
                            (0..ROWS_A_DAY).map(row).collect::<Value>().to_string(),
                        )
                    }
                    None => {
                        Response::from_string(r#"{"error":"out of order"}"#).with_status_code(400)
                    }
                };
                let _ = request.respond(response);
                traffic.slices.fetch_add(1, SeqCst);
            }
        });
        api
    }

    /// A sandbox whose connectors can reach only this server.
    fn sandbox(&self) -> Sandbox {
        let mut sandbox = Sandbox::new();
        let temporary = sandbox.path("").display().to_string();
        let mut set =
            |name: &str, value: &str| sandbox.environment.push((name.into(), value.into()));
        set("DO_NOT_TRACK", "1");
        set("TMPDIR", &temporary);
        for (name, value) in
            [("http", &*self.url), ("https", &self.url), ("all", &self.url), ("no", "127.0.0.1")]
        {
            set(&format!("{name}_proxy"), value);
            set(&format!("{name}_proxy").to_uppercase(), value);
        }
        sandbox
    }
}

impl Drop for Api {
    fn drop(&mut self) {
        self.server.unblock();
    }
}

#[test]
fn faker_syncs_all_its_streams() {
    let api = Api::start();
    let sandbox = api.sandbox();
    let config =
        r#"{"count":25,"seed":42,"records_per_slice":10,"always_updated":false,"parallelism":1}"#;
    sandbox.write("config.json", config);
    let connector = installed("faker", "source-faker");
    let sync = format!("airbyte data --connector \"{connector}\" --config config.json");
    sandbox.says(&sync, 0, &["users", "products", "purchases"]);
    assert_eq!(ids(&sandbox, "users"), (1..=25).collect::<Vec<_>>());
    assert!(rows(&sandbox, "users").iter().all(|user| user["email"].is_string()));
    assert!(!ids(&sandbox, "purchases").is_empty());
    assert_eq!(api.traffic.elsewhere.load(SeqCst), 0);
}

fn manifest(url: &str) -> Value {
    let cursor = json!({
        "type": "DatetimeBasedCursor",
        "cursor_field": "day",
        "datetime_format": "%Y-%m-%d",
        "start_datetime": "2024-01-01",
        // The last slice takes in the end as well, and the API gives only a slice's first day.
        "end_datetime": format!("2024-01-{}", DAYS + 1),
        "step": "P1D",
        "cursor_granularity": "P1D",
        "start_time_option": {"type": "RequestOption", "inject_into": "request_parameter", "field_name": "day"},
    });
    let retriever = json!({
        "type": "SimpleRetriever",
        "requester": {"type": "HttpRequester", "url_base": url, "path": "/events"},
        "record_selector": {"type": "RecordSelector", "extractor": {"type": "DpathExtractor", "field_path": []}},
    });
    let properties =
        json!({"id": {"type": "integer"}, "day": {"type": "string", "format": "date"}});
    json!({
        "version": "6.0.0",
        "type": "DeclarativeSource",
        "check": {"type": "CheckStream", "stream_names": ["events"]},
        "concurrency_level": {"type": "ConcurrencyLevel", "default_concurrency": 2},
        "streams": [{
            "type": "DeclarativeStream",
            "name": "events",
            "primary_key": "id",
            "retriever": retriever,
            "incremental_sync": cursor,
            "schema_loader": {"type": "InlineSchemaLoader", "schema": {"type": "object", "properties": properties}},
        }],
        "spec": {"type": "Spec", "connection_specification": {"type": "object", "properties": {}}},
    })
}

#[test]
fn declarative_source_killed_at_random_and_failing_ends_with_every_row_once() {
    let (api, mut random) = (Api::start(), fastrand::Rng::with_seed(5));
    let sandbox = api.sandbox();
    sandbox.write("manifest.yaml", manifest(&api.url).to_string());
    sandbox.write("config.json", "{}");
    let program = installed("declarative", "source-declarative-manifest");
    sandbox.write("connector", format!("echo $$ >pid; exec {program} \"$@\""));
    let base = "airbyte data --connector 'sh connector --manifest-path manifest.yaml' --config config.json";
    sandbox.write("catalog.json", sandbox.out(&format!("{base} --discover")));
    let sync = format!("{base} --catalog catalog.json");

    api.traffic.failing.store(true, SeqCst);
    for ours_too in [false, true] {
        let enough = api.traffic.slices.load(SeqCst) + random.usize(5..9);
        let mut running = sandbox.spawn(&sync);
        eventually("some slices", || api.traffic.slices.load(SeqCst) >= enough);
        std::thread::sleep(Duration::from_millis(random.u64(..60)));
        let connector = std::fs::read_to_string(sandbox.path("pid")).unwrap();
        if ours_too {
            running.0.kill().unwrap();
        }
        let kill = format!("kill -9 {connector}");
        std::process::Command::new("sh").args(["-c", &kill]).output().unwrap();
        assert_eq!(running.0.wait().unwrap().code(), (!ours_too).then_some(1));
    }
    sandbox.says(&sync, 1, &["out of order"]);
    let so_far = ids(&sandbox, "events");
    assert!(so_far.contains(&0) && !so_far.contains(&((BAD_DAY - 1) * ROWS_A_DAY)));

    api.traffic.failing.store(false, SeqCst);
    let before = api.traffic.slices.load(SeqCst);
    sandbox.says(&sync, 0, &[]);
    assert!(api.traffic.slices.load(SeqCst) - before < DAYS as usize / 2, "it did not resume");
    assert_eq!(ids(&sandbox, "events"), (0..DAYS * ROWS_A_DAY).collect::<Vec<_>>());
    assert_eq!(sandbox.inspect("data events")["updates"], DAYS * ROWS_A_DAY);
    assert_eq!(api.traffic.elsewhere.load(SeqCst), 0);
}
