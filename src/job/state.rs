//! An operator's state: a shard of pairs, as the last step left it.
//!
//! It is read a stretch of hashes at a time: those in the page of changes that the operator has reached. A small
//! step so reads a page here and there. A large one wants nearly every page of its stretch, and so merges with the
//! state as it goes, in the same bounded memory.

use std::rc::Rc;
use std::sync::Arc;

use arrow_array::UInt32Array;
use timely::dataflow::Stream;

use super::checkpoint::state_shard;
use super::context::JobContext;
use super::cursor::{KeyCursor, StoredKey};
use super::graph::{Graph, Updates};
use super::keyed::{KeyedFormat, StateRow};
use super::route::{KeyedPage, encode};
use super::step::JobStep;
use super::values::{Counted, Data, consolidate};
use crate::batch::{KeyRange, Scan, SentRun, Share};
use crate::codec::Row;
use crate::error::{Error, Result};

pub(super) struct StoredState<K, V> {
    shard: String,
    context: Rc<JobContext>,
    /// An error here has failed the job already.
    pub format: Result<Rc<KeyedFormat<K, V>>>,
}

impl<K: Row, V: Row> StoredState<K, V> {
    /// The state of the operator called `name`. `kind` is stored, and tells the kinds of operator apart.
    pub fn new(graph: &Graph<'_>, name: &str, kind: &str) -> Rc<Self> {
        let format = graph.check(KeyedFormat::<K, V>::new(&graph.context.turn).map(Rc::new));
        let row_type = format.as_ref().map(|format| format.codec.row_type().to_string());
        let form = format!("{kind} {}", row_type.unwrap_or_default());
        let context = Rc::clone(&graph.context);
        Rc::new(Self { shard: state_shard(&context.name, name, &form), context, format })
    }

    /// Adds each step's `pages` to the state, as that step commits.
    pub fn write<'scope>(&self, graph: &Graph<'scope>, pages: Stream<'scope, u64, Vec<KeyedPage>>) {
        graph.write::<StateRow<K, V>, _>(&self.shard, pages);
    }

    /// [`write`](Self::write) for pairs, which stay on their workers.
    pub fn write_pairs<'scope>(&self, graph: &Graph<'scope>, updates: Updates<'scope, (K, V)>) {
        self.write(
            graph,
            encode(graph, updates, self.format.clone(), |page| Ok(vec![KeyedPage(page)])),
        );
    }

    /// A scan of the whole state before `step`, and the runs to give it.
    pub fn scan<'a>(&self, step: &'a JobStep) -> Result<(Scan, &'a [SentRun])> {
        let runs = step.states.get(&self.shard);
        let runs = runs.ok_or_else(|| Error::internal("the workers have built different jobs"))?;
        Ok((Scan::all(&self.context.storage, &self.format.clone()?.layout), runs))
    }

    /// A cursor on the state before `step`.
    pub fn cursor(&self, step: &JobStep) -> Result<StateCursor<K, V>> {
        let (format, (scan, runs)) = (self.format.clone()?, self.scan(step)?);
        Ok(StateCursor {
            rows: Vec::new(),
            scan: Scan { budget: Some(Arc::clone(&self.context.budget)), ..scan },
            runs: runs.to_vec(),
            context: Rc::clone(&self.context),
            format,
            last_hash: None,
        })
    }
}

/// Gives the stored values of keys, which must be asked for in the stored order.
pub(super) struct StateCursor<K, V> {
    format: Rc<KeyedFormat<K, V>>,
    context: Rc<JobContext>,
    scan: Scan,
    runs: Vec<SentRun>,
    /// The rows of the hashes that were last prepared, run by run, and the greatest of those hashes.
    rows: Vec<KeyCursor<K, V>>,
    last_hash: Option<u32>,
}

impl<K: Row, V: Data> StateCursor<K, V> {
    /// Makes sure that `key` can be read. `upcoming` has the next hashes of each input whose keys may be asked for,
    /// and is empty for one that has ended. `key` is the first of one of them.
    #[inline]
    pub fn prepare(&mut self, key: &StoredKey, upcoming: &[&[u32]]) -> Result<()> {
        match self.runs.is_empty() || Some(key.hash()) <= self.last_hash {
            true => Ok(()),
            false => self.look_up(upcoming),
        }
    }

    fn look_up(&mut self, upcoming: &[&[u32]]) -> Result<()> {
        // Beyond the end of one input's page, its hashes are not known yet.
        self.last_hash = upcoming.iter().filter_map(|own| own.last().copied()).min();
        let known =
            upcoming.iter().copied().flatten().filter(|hash| Some(**hash) <= self.last_hash);
        let mut hashes: Vec<u32> = known.copied().collect();
        hashes.dedup();
        let range =
            KeyRange::among(&self.format.layout.schema, &[Arc::new(UInt32Array::from(hashes))])?;
        let scan = Scan { range: Some(Arc::new(range)), ..self.scan.clone() };
        // The last lookup gives its share of the budget back first.
        self.rows.clear();
        let share = Share::join(self.context.options.clone());
        let runs = scan.unmerged(self.runs.iter().map(|run| &*run.0), share)?;
        self.rows.extend(runs.into_iter().map(|pages| KeyCursor::new(&self.format, pages)));
        Ok(())
    }

    /// Fills the empty `values` with those of a key that has been prepared, in the order of `Ord`.
    pub fn read(&mut self, key: &StoredKey, values: &mut Counted<V>) -> Result<()> {
        self.rows.iter_mut().try_for_each(|run| run.read(key, values))?;
        consolidate(values)
    }
}
