//! An incremental stream over a paged HTTP API, against a small server of its own on loopback.
//!
//! ```text
//! cargo run --example paged_api -- STORE
//! ```
//!
//! The server gains an order every second, and fails every fifth request. Each run
//! fetches only the orders that the store does not have.

mod common;

use std::error::Error as StdError;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use timely_persist::ingest::{Checkpoints, IncrementalStream, IngestOptions, Records, ingest};
use timely_persist::{Error, Result, timely};

#[derive(Serialize, Deserialize)]
struct Order {
    id: u64,
    item: String,
    updated_at: u64,
}

#[derive(Clone)]
struct Orders {
    url: String,
    updated_since: u64,
}

impl IncrementalStream for Orders {
    type Record = Order;
    type State = u64;
    type Slice = ();

    fn cursor_field(&self) -> Option<&str> {
        Some("updated_at")
    }
    fn state(&self) -> u64 {
        self.updated_since
    }
    fn set_state(&mut self, updated_since: u64) {
        self.updated_since = updated_since;
    }
    fn update_state(updated_since: &mut u64, order: &Order) {
        *updated_since = order.updated_at;
    }
    fn checkpoints(&mut self) -> Result<Checkpoints<()>> {
        Ok(Checkpoints::every(250))
    }
    fn read(&self, (): &(), records: &mut Records<'_, Self>) -> Result<()> {
        for page in 0.. {
            let url = format!("{}/orders?since={}&page={page}", self.url, self.updated_since);
            let body = ureq::get(url)
                .config()
                .proxy(None)
                .build()
                .call()
                .and_then(|reply| reply.into_body().read_to_string());
            let orders: Vec<Order> =
                serde_json::from_str(&body.map_err(Error::transient)?).map_err(Error::external)?;
            if orders.is_empty() {
                break;
            }
            orders.into_iter().try_for_each(|order| records.push(order))?;
        }
        Ok(())
    }
}

/// Serves the orders from `first` up to `end`, three to a value of the cursor and 100 to a page.
fn serve(server: &tiny_http::Server, first: u64, end: u64) {
    for (number, request) in server.incoming_requests().enumerate() {
        let numbers: Vec<u64> =
            request.url().split(['=', '&']).filter_map(|word| word.parse().ok()).collect();
        let response = match numbers[..] {
            [since, page] if number % 5 != 4 => {
                let order = |id| Order { id, item: format!("item {}", id % 7), updated_at: id / 3 };
                let orders: Vec<Order> = (first.max(since * 3)..end)
                    .skip(page as usize * 100)
                    .take(100)
                    .map(order)
                    .collect();
                tiny_http::Response::from_string(serde_json::json!(orders).to_string())
            }
            _ => tiny_http::Response::from_string("busy").with_status_code(503),
        };
        let _ = request.respond(response);
    }
}

fn run() -> Result<(), Box<dyn StdError + Send + Sync>> {
    let store = std::env::args_os().nth(1).ok_or("usage: paged_api STORE")?;
    let shard = common::open(store.as_ref())?.shard::<Order, u64>("orders")?;

    let server = tiny_http::Server::http("127.0.0.1:0")?;
    let orders = Orders { url: format!("http://{}", server.server_addr()), updated_since: 0 };
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
    std::thread::spawn(move || serve(&server, now / 3600 * 3600 - 1000, now));

    let stats = common::first(timely::execute(common::config()?, move |worker| {
        let sink = worker
            .dataflow(|scope| ingest(scope, orders.clone(), &shard, &IngestOptions::default()));
        Ok(sink.finish(worker)?)
    })?)?;
    println!("{} new orders in {} commits", stats.updates, stats.commits);
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::report(run())
}
