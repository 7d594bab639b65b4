//! [`Job`]: a job's name and settings, and the call that builds its dataflow on one worker.
//!
//! The user's closure only describes the job. Once it is known to be right, every worker opens the shards that it
//! writes, the leader claims the job, and one group sink is added for all of them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use timely::worker::Worker;

use super::checkpoint::STATE_PREFIX;
use super::context::JobContext;
use super::flow::Flow;
use super::graph::Graph;
use super::leader::JobLeader;
use super::running::Running;
use crate::batch::BufferOptions;
use crate::dataflow::{GroupSink, PersistOptions, leader};
use crate::error::{Result, err};
use crate::shard::{Arrow, Group, LogKind, Shard, Store};

/// A named dataflow from shards to shards, whose operators keep their state in the store.
///
/// Clones are cheap, and can be sent to the workers. The [module](super) has an example.
#[derive(Clone, Debug)]
#[must_use]
pub struct Job {
    store: Store,
    name: String,
    version: u64,
    retain: Option<u64>,
    buffer: BufferOptions,
    /// Takes the place of the job's shards on a worker that cannot open them. That worker must still build the
    /// same operators as the others, though the job has failed and they will never write.
    stand_in: Group<u64>,
}

impl Store {
    /// The job with this name. Nothing is stored until its dataflow is built.
    ///
    /// A name that is empty, is longer than 1,024 bytes or has a NUL is
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput). [`job`](crate::job) has an example.
    pub fn job(&self, name: &str) -> Result<Job> {
        let stand_in = Self::in_memory()?.create_group(LogKind::Job, name)?;
        let (store, name, buffer) = (self.clone(), name.to_owned(), BufferOptions::default());
        Ok(Job { store, name, version: 0, retain: None, buffer, stand_in })
    }
}

/// The job's group and the shards that it writes, in the order in which the dataflow named them.
struct OpenShards {
    group: Group<u64>,
    written: Vec<Shard<Arrow, u64>>,
    leader: Option<JobLeader>,
}

impl Job {
    /// The memory budget in bytes, for all of this process's workers together. By default it is the store's.
    pub fn memory(self, bytes: usize) -> Self {
        Self { buffer: self.buffer.memory(bytes), ..self }
    }

    /// The version of the job's code, 0 by default. Change it whenever a closure, the type of an input or the
    /// wiring of the operators changes, since the job cannot see those.
    ///
    /// When the version differs from the stored one, the job computes afresh from the present contents of its
    /// inputs. So it does when its inputs, its outputs, or the names or types of its operators differ. Its outputs
    /// then get only the difference, in one commit, and readers see the old answer until then.
    pub fn version(self, version: u64) -> Self {
        Self { version, ..self }
    }

    /// Keeps only the newest `times` steps of the outputs readable. By default all their history is kept.
    pub fn retain(self, times: u64) -> Self {
        Self { retain: Some(times), ..self }
    }

    /// Builds the job's dataflow, and fences off any copy of the job that is running. Every worker makes this
    /// call, with the same closure.
    ///
    /// # Errors
    ///
    /// - [`NotFound`](crate::ErrorKind::NotFound): an input is missing.
    /// - [`TypeMismatch`](crate::ErrorKind::TypeMismatch): a type cannot read its input, cannot be stored, or is
    ///   not that of an output which exists.
    /// - [`InvalidInput`](crate::ErrorKind::InvalidInput): a name is used twice, or an output is an input too.
    /// - [`Conflict`](crate::ErrorKind::Conflict): an ingest, a group or another job writes to an output.
    ///
    /// An error on one worker fails the job on all. The others get it here or from their [`Running`].
    pub fn dataflow(&self, worker: &mut Worker, build: impl FnOnce(&Flow<'_>)) -> Result<Running> {
        let running = worker.dataflow_named(&LogKind::Job.title(&self.name), |scope| {
            let (storage, options) =
                (self.store.storage(), self.store.buffer_options(&self.buffer));
            let context = JobContext::new(scope, &self.name, storage, options.clone());
            let graph = Graph::new(scope, &self.store, Rc::clone(&context));
            build(&Flow { graph: Rc::clone(&graph) });

            let mut open =
                OpenShards { group: self.stand_in.clone(), written: Vec::new(), leader: None };
            context.guard("the job", || self.open(&graph).map(|opened| open = opened));
            let mut options = PersistOptions::default().buffer_options(options);
            options.claim = open.leader.as_ref().map(|leader| leader.claim);
            let mut sink = GroupSink::new(scope, &open.group).options(options);
            for (at, written) in graph.written.take().into_iter().enumerate() {
                let core = open.written.get(at).map_or(&open.group.shard.core, |shard| &shard.core);
                let retain =
                    if written.name.starts_with(STATE_PREFIX) { Some(1) } else { self.retain };
                sink = (written.attach)(sink, (Arc::clone(core), retain));
            }
            let sink =
                graph.frontiers.take().into_iter().fold(sink, GroupSink::await_frontier).build();
            Running { sink, context, leader: RefCell::new(open.leader), _written: open.written }
        });
        running.sink.check().map(|()| running)
    }

    fn open(&self, graph: &Graph<'_>) -> Result<OpenShards> {
        let (inputs, written) = (graph.inputs.borrow(), graph.written.borrow());
        if graph.frontiers.borrow().is_empty() {
            return Err(err!(Usage, "it reads nothing: start its dataflow with `read`"));
        }
        // All checks come first, so that a refused job leaves nothing behind.
        for name in written.iter().map(|shard| &shard.name) {
            if inputs.contains_key(name) {
                return Err(err!(
                    Usage,
                    "shard `{name}` is both read and written: write to another"
                ));
            }
            let state = self.store.find_core(LogKind::Shard, name)?.map(|core| core.last_seen());
            if state.is_some_and(|state| state.checkpoint.is_some()) {
                return Err(err!(
                    Conflict,
                    "shard `{name}` is fed by a source, whose rows the job would replace: write to another"
                ));
            }
        }
        let written = written.iter().map(|shard| (shard.open)(&self.store, &shard.name));
        let written = written.collect::<Result<Vec<_>>>()?;
        graph.context.written.replace(written.iter().map(|own| Arc::clone(&own.core)).collect());
        let group = self.store.create_group(LogKind::Job, &self.name)?;
        let leads = graph.context.index == leader(&self.name, graph.context.peers);
        let start = || {
            JobLeader::start(
                &self.store,
                &group,
                self.version,
                inputs.values().cloned().collect(),
                &written,
            )
        };
        let leader = leads.then(start).transpose()?;
        Ok(OpenShards { group, written, leader })
    }
}
