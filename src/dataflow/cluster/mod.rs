//! Runs one job on a set of workers, for the calls that bring their own dataflow.
//!
//! [`execute`] turns timely's panics into errors, and prefers a cause to the `Aborted` that it led to on other
//! workers. [`agree`] is a barrier between two dataflows. All workers must build the same ones in the same
//! order, so they use it to share what each has seen before they decide what comes next.

mod connect;

use timely::communication::allocator::ProcessBuilder;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::{AllocatorBuilder, Hooks, WorkerGuards};
use timely::worker::Worker;
use timely::{Bincode, ExchangeData};

use crate::error::{ErrorKind, Result, catch_panic, err};

pub(crate) fn is_cluster(config: &timely::Config) -> bool {
    matches!(config.communication, timely::CommunicationConfig::Cluster { .. })
}

/// `timely::execute`, but with a cluster's connections made by [`connect`].
fn start<R: Send + 'static>(
    config: timely::Config,
    job: impl Fn(&mut Worker) -> R + Send + Sync + 'static,
) -> Result<WorkerGuards<R>> {
    let failed = |cause: String| err!(Io, "cannot start the workers: {cause}");
    let timely::CommunicationConfig::Cluster { threads, process, ref addresses, zerocopy, .. } =
        config.communication
    else {
        return timely::execute(config, job).map_err(failed);
    };
    let (sockets, hooks) = (connect::connect(addresses, process, threads)?, Hooks::default());
    let allocate =
        if zerocopy { ProcessBuilder::new_bytes_vector } else { ProcessBuilder::new_typed_vector };
    let local = allocate(threads, hooks.refill.clone(), hooks.spill.clone());
    let (builders, network) =
        initialize_networking_from_sockets(local, sockets, process, threads, hooks)
            .map_err(|cause| failed(cause.to_string()))?;
    let builders = builders.into_iter().map(AllocatorBuilder::Tcp).collect();
    timely::execute::execute_from(builders, Box::new(network), config.worker, job).map_err(failed)
}

/// Runs `job` on each of this process's workers. Gives the first's result, or the most telling error.
pub(crate) fn execute<R: Send + 'static>(
    config: timely::Config,
    job: impl Fn(&mut Worker) -> Result<R> + Send + Sync + 'static,
) -> Result<R> {
    let clustered = is_cluster(&config);
    let lost = move |cause: &dyn std::fmt::Display| match clustered {
        true => err!(
            Aborted,
            "another process of the cluster has stopped: run all of them again to resume, each with the same arguments and number of workers"
        ),
        false => err!(Internal, "{cause}"),
    };
    // Timely reports a lost connection by panicking, in its workers and as they are joined.
    let joined = catch_panic("timely", || Ok(start(config, job)?.join()));
    let joined = joined
        .map_err(|error| if error.kind() == ErrorKind::Internal { lost(&error) } else { error })?;
    let outcomes = joined
        .into_iter()
        .map(|outcome| outcome.unwrap_or_else(|_| Err(lost(&"a worker panicked"))));
    let rank = |outcome: &Result<R>| {
        outcome.as_ref().map_or_else(|error| u8::from(error.kind() == ErrorKind::Aborted), |_| 2)
    };
    outcomes
        .min_by_key(rank)
        .unwrap_or_else(|| Err(err!(InvalidInput, "there must be at least one worker")))
}

/// Waits for all workers to call this, and gives what each of them passed, in their order.
pub(crate) fn agree<V: ExchangeData + Clone>(worker: &mut Worker, own: V) -> Vec<V> {
    // Lets a failed dataflow be dropped first, so that none of its writers is still at work after.
    worker.step();
    let heard = std::rc::Rc::new(std::cell::RefCell::new(Vec::new()));
    let (record, peers) = (std::rc::Rc::clone(&heard), worker.peers());
    worker.dataflow::<u64, _, _>(|scope| {
        let builder = timely::dataflow::operators::generic::builder_rc::OperatorBuilder::new(
            "agree".to_owned(),
            scope,
        );
        let address = builder.operator_info().address;
        let (mut all, mut incoming) = scope
            .worker()
            .broadcast::<Bincode<(usize, V)>>(scope.worker().new_identifier(), address);
        all.send((scope.index(), own).into());
        all.done();
        builder.build_reschedule(|_| {
            move |_| {
                record
                    .borrow_mut()
                    .extend(std::iter::from_fn(|| incoming.recv()).map(|message| message.payload));
                record.borrow().len() < peers
            }
        });
    });
    worker.step_or_park_while(None, || heard.borrow().len() < peers);
    let mut values = heard.borrow().clone();
    values.sort_by_key(|(index, _)| *index);
    values.into_iter().map(|(_, value)| value).collect()
}
