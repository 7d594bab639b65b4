//! Notes what a job reads, keeps and writes while its dataflow is being built.
//!
//! Building an operator cannot fail, and opens no shard for writing. A mistake fails the dataflow, and the
//! operator is built all the same, because timely needs the same operators on every worker. The shards are
//! created only when the whole dataflow is known to be right.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use timely::Container;
use timely::dataflow::{Scope, Stream};

use super::checkpoint::STATE_PREFIX;
use super::context::JobContext;
use crate::codec::Row;
use crate::dataflow::sink::Convert;
use crate::dataflow::{GroupSink, split_frontier};
use crate::error::{Result, err};
use crate::shard::{Arrow, Core, Shard, Store};
use crate::time::Time;

/// A stream of a job's updates, all at the time of their step.
pub(super) type Updates<'scope, D> = Stream<'scope, u64, Vec<(D, u64, isize)>>;

type Attach<'scope> = Box<
    dyn FnOnce(GroupSink<'scope, u64>, (Arc<Core>, Option<u64>)) -> GroupSink<'scope, u64> + 'scope,
>;

/// An output, or the shard of an operator's state.
pub(super) struct WrittenShard<'scope> {
    pub name: String,
    /// Opens the shard, and creates it if need be.
    pub open: fn(&Store, &str) -> Result<Shard<Arrow, u64>>,
    /// Hands its updates to the sink.
    pub attach: Attach<'scope>,
}

pub(super) struct Graph<'scope> {
    pub scope: Scope<'scope, u64>,
    pub store: Store,
    pub context: Rc<JobContext>,
    pub inputs: RefCell<BTreeMap<String, Shard<Arrow, Time>>>,
    pub written: RefCell<Vec<WrittenShard<'scope>>>,
    /// The frontiers of all operators that take part in steps, whether or not anything uses their results.
    pub frontiers: RefCell<Vec<Stream<'scope, u64, Vec<()>>>>,
    state_names: RefCell<BTreeSet<String>>,
}

impl<'scope> Graph<'scope> {
    pub fn new(scope: Scope<'scope, u64>, store: &Store, context: Rc<JobContext>) -> Rc<Self> {
        let (inputs, written, frontiers, state_names) = Default::default();
        Rc::new(Self {
            scope,
            store: store.clone(),
            context,
            inputs,
            written,
            frontiers,
            state_names,
        })
    }

    /// Fails the job on an error, and passes `outcome` on.
    pub fn check<R>(&self, outcome: Result<R>) -> Result<R> {
        outcome.inspect_err(|error| _ = self.context.guard("the job", || Err(error.clone())))
    }

    fn refuse(&self, mistake: crate::Error) {
        let _ = self.check::<()>(Err(mistake));
    }

    /// Checks that no other operator has this name.
    pub fn name_operator(&self, name: &str) {
        if !self.state_names.borrow_mut().insert(name.to_owned()) {
            self.refuse(err!(Usage, "the name `{name}` is used twice: give each operator its own"));
        }
    }

    /// Opens an input. It neither creates nor changes it.
    pub fn input(&self, name: &str) -> Result<Shard<Arrow, Time>> {
        let shard = self.store.open_shard::<Time>(name)?;
        let time = &shard.core.layout().time;
        if !time.is_total() {
            return Err(err!(
                TypeMismatch,
                "shard `{name}` has times of {time}, and a job reads only integer times"
            ));
        }
        Ok(self.inputs.borrow_mut().entry(name.to_owned()).or_insert(shard).clone())
    }

    pub fn write_output<D: Row>(&self, name: &str, updates: Updates<'scope, D>) {
        if self.written.borrow().iter().any(|earlier| earlier.name == name) {
            self.refuse(err!(
                Usage,
                "shard `{name}` is written twice: concat the two, and write once"
            ));
        } else if name.starts_with(STATE_PREFIX) {
            self.refuse(err!(
                Usage,
                "names that start with `{STATE_PREFIX}` are those of jobs' state"
            ));
        }
        self.write::<D, _>(name, updates);
    }

    /// Writes `updates` to a shard of `D` rows.
    pub fn write<D: Row, C: Convert<u64>>(&self, name: &str, updates: Stream<'scope, u64, C>) {
        self.written.borrow_mut().push(WrittenShard {
            name: name.to_owned(),
            open: |store, name| {
                let shard = store.shard::<D, u64>(name)?;
                shard.check_writable().map(|()| shard.arrow())
            },
            attach: Box::new(move |sink, member| sink.write_member(member, updates)),
        });
    }

    /// Keeps each step from committing until `stream` is past it.
    pub fn await_frontier<C: Container>(
        &self,
        stream: Stream<'scope, u64, C>,
    ) -> Stream<'scope, u64, C> {
        let (stream, frontier) = split_frontier(stream);
        self.frontiers.borrow_mut().push(frontier);
        stream
    }
}
