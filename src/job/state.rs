//! An operator's state: a shard of pairs, as the last step left it.
//!
//! A step that changes few keys reads only the parts and pages that may have them. One that changes many
//! merges the whole state against its changes, since it would touch most pages anyway.

use std::rc::Rc;
use std::sync::Arc;

use timely::dataflow::Stream;

use super::checkpoint::state_shard;
use super::context::JobContext;
use super::cursor::KeyCursor;
use super::graph::Graph;
use super::keyed::KeyedFormat;
use super::operator::SortedChanges;
use super::step::JobStep;
use crate::batch::{Scan, SentRun, Share};
use crate::codec::Row;
use crate::dataflow::sink::Convert;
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
        let format = graph.check(KeyedFormat::<K, V>::new().map(Rc::new));
        let row_type = format.as_ref().map(|format| format.codec.row_type().to_string());
        let form = format!("{kind} {}", row_type.unwrap_or_default());
        let context = Rc::clone(&graph.context);
        Rc::new(Self { shard: state_shard(&context.name, name, &form), context, format })
    }

    /// Adds each step's `updates` to the state, as that step commits.
    pub fn write<'scope, C: Convert<u64>>(
        &self,
        graph: &Graph<'scope>,
        updates: Stream<'scope, u64, C>,
    ) {
        graph.write::<(K, V), C>(&self.shard, updates);
    }

    /// A scan of the whole state before `step`, and the runs to give it.
    pub fn scan<'a>(&self, step: &'a JobStep) -> Result<(Scan, &'a [SentRun])> {
        let runs = step.states.get(&self.shard);
        let runs = runs.ok_or_else(|| Error::internal("the workers have built different jobs"))?;
        Ok((Scan::all(&self.context.storage, &self.format.clone()?.layout), runs))
    }

    /// A cursor on the state before `step` that has at least the keys of `changes`.
    pub fn lookup(&self, step: &JobStep, changes: &[&SortedChanges]) -> Result<KeyCursor<K, V>> {
        let (format, (mut scan, runs)) = (self.format.clone()?, self.scan(step)?);
        let leading: Option<Vec<_>> = changes.iter().map(|own| own.leading.clone()).collect();
        let leading = leading.map(|each| each.concat());
        if runs.is_empty() || leading.as_ref().is_some_and(Vec::is_empty) {
            return Ok(KeyCursor::new(&format, Box::new(std::iter::empty())));
        }
        scan.range =
            leading.map(|leading| format.range(&leading)).transpose()?.flatten().map(Arc::new);
        let share = Share::join(self.context.options.clone());
        let pages = scan.at_one_time(runs).counted(runs.iter().map(|run| &*run.0), share)?;
        Ok(KeyCursor::new(&format, pages))
    }
}
