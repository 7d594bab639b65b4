//! Sends each pair to the worker that has its key in this run.
//!
//! Pairs are encoded where they arise, and travel as pages. Each worker takes a range of the keys' hashes.
//! The state is only sorted by them, and not divided, so the next run may have other workers.

use std::rc::Rc;

use arrow_array::UInt32Array;
use serde::{Deserialize, Serialize};
use timely::dataflow::Stream;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;

use super::context::JobContext;
use super::graph::{Graph, Updates};
use super::keyed::{KeyedFormat, StateRow, hashes, worker_of};
use super::step::JobMessage;
use crate::batch::{Page, page};
use crate::codec::Row;
use crate::dataflow::sink::{Convert, Converted};
use crate::error::{Error, Result};
use crate::shard::RowEncoder;

/// The size of the pages that travel.
const PAGE_BYTES: usize = 256 << 10;

/// Pairs of the step that their message is of. The page itself has the time 0.
#[derive(Clone)]
pub(super) struct KeyedPage(pub Page);

impl Convert<u64> for Vec<KeyedPage> {
    type Pending = ();

    fn convert(
        &mut self,
        stamp: &[u64],
        (): &mut (),
        converted: &mut Converted<u64>,
    ) -> Result<()> {
        let time = stamp.first().ok_or_else(|| Error::internal("pages have no time"))?;
        for KeyedPage(page) in self.drain(..) {
            let times = converted.layout.time.constant(&(*time).into(), page.num_rows());
            converted.pages.push(converted.layout.upgrade_whole(&page::with_times(&page, times)?)?);
        }
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Parcel {
    from: usize,
    to: usize,
    bytes: usize,
    #[serde(with = "page::many")]
    pages: Vec<Page>,
}

/// Pairs that are on the workers of their keys.
pub(super) struct Routed<'scope, K, V> {
    pub pages: Stream<'scope, u64, Vec<KeyedPage>>,
    /// An error here has failed the job already.
    pub format: Result<Rc<KeyedFormat<K, V>>>,
    /// Whether each step's pages are in order and consolidated.
    pub is_sorted: bool,
}

impl<K, V> Clone for Routed<'_, K, V> {
    fn clone(&self) -> Self {
        Self { pages: self.pages.clone(), format: self.format.clone(), ..*self }
    }
}

pub(super) fn route<'scope, K: Row, V: Row>(
    graph: &Graph<'scope>,
    updates: Updates<'scope, (K, V)>,
) -> Routed<'scope, K, V> {
    let (format, context) = (
        graph.check(KeyedFormat::new(&graph.context.turn).map(Rc::new)),
        Rc::clone(&graph.context),
    );
    let parcels = encode(graph, updates, format.clone(), move |page| divide(&context, page));
    Routed { pages: receive(&graph.context, parcels), format, is_sorted: false }
}

/// Turns pairs into pages, and emits what `wrap` makes of each.
pub(super) fn encode<'scope, K: Row, V: Row, W: 'static>(
    graph: &Graph<'scope>,
    updates: Updates<'scope, (K, V)>,
    format: Result<Rc<KeyedFormat<K, V>>>,
    wrap: impl Fn(Page) -> Result<Vec<W>> + 'static,
) -> Stream<'scope, u64, Vec<W>> {
    let mut builder = OperatorBuilder::new("Job encode".to_owned(), graph.scope);
    let mut input = builder.new_input(updates, Pipeline);
    let (mut output, wrapped) = builder.new_output::<Vec<W>>();
    let context = Rc::clone(&graph.context);
    let mut encoder =
        format.clone().and_then(|format| RowEncoder::<StateRow<K, V>, u64>::new(&format.layout));
    builder.build(|_| {
        move |_| {
            let mut session = output.activate();
            input.for_each(|time, updates| {
                context.guard("storing a row", || {
                    let (format, encoder) =
                        (format.clone()?, encoder.as_mut().map_err(|error| error.clone())?);
                    let mut pages = Vec::new();
                    for (pair, _, count) in updates.drain(..) {
                        pages.extend(encoder.push(&pair.into(), 0, count as i64, PAGE_BYTES)?);
                    }
                    for page in pages.into_iter().chain(encoder.flush()?) {
                        session.give(&time, &mut wrap(format.hashed(&page::admit(page)?)?)?);
                    }
                    Ok(())
                });
            });
        }
    });
    wrapped
}

/// A parcel for each worker that has keys in `page`.
fn divide(context: &JobContext, page: Page) -> Result<Vec<Parcel>> {
    let from = context.index;
    if context.peers == 1 {
        return Ok(vec![Parcel { from, to: from, bytes: 0, pages: vec![page] }]);
    }
    let mut rows = vec![Vec::new(); context.peers];
    for (row, hash) in hashes(&page).values().iter().enumerate() {
        rows[worker_of(*hash, context.peers)].push(row as u32);
    }
    let parcel = |(to, rows): (usize, Vec<u32>)| {
        let page = arrow_select::take::take_record_batch(&page, &UInt32Array::from(rows))?;
        let bytes = if to == from { 0 } else { page::bytes(&page) };
        context.count_sent(bytes);
        Ok(Parcel { from, to, bytes, pages: vec![page] })
    };
    rows.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()).map(parcel).collect()
}

/// Takes this worker's parcels, and tells their senders.
fn receive<'scope>(
    context: &Rc<JobContext>,
    parcels: Stream<'scope, u64, Vec<Parcel>>,
) -> Stream<'scope, u64, Vec<KeyedPage>> {
    let mut builder = OperatorBuilder::new("Job receive".to_owned(), parcels.scope());
    let mut input = builder.new_input(parcels, Exchange::new(|parcel: &Parcel| parcel.to as u64));
    let (mut output, pages) = builder.new_output::<Vec<KeyedPage>>();
    let context = Rc::clone(context);
    builder.build(|_| {
        move |_| {
            let mut session = output.activate();
            input.for_each(|time, parcels| {
                for Parcel { from, bytes, pages, .. } in parcels.drain(..) {
                    if bytes > 0 {
                        context.send(from, JobMessage::Received(bytes));
                    }
                    session.give(&time, &mut pages.into_iter().map(KeyedPage).collect());
                }
            });
        }
    });
    pages
}
