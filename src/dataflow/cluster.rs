//! Runs one job on a set of workers, for the calls that bring their own dataflow.

use timely::worker::Worker;
use timely::{Bincode, ExchangeData};

use crate::error::{ErrorKind, Result, catch_panic, err};

pub(crate) fn is_cluster(config: &timely::Config) -> bool {
    matches!(config.communication, timely::CommunicationConfig::Cluster { .. })
}

/// Runs `job` on each of this process's workers. Gives the first's result, or the most telling error.
pub(crate) fn execute<R: Send + 'static>(
    config: timely::Config,
    job: impl Fn(&mut Worker) -> Result<R> + Send + Sync + 'static,
) -> Result<R> {
    let clustered = is_cluster(&config);
    let address = match &config.communication {
        timely::CommunicationConfig::Cluster { addresses, process, .. } => {
            addresses.get(*process).map(|address| format!(" at {address}"))
        }
        _ => None,
    };
    let lost = move |cause: &dyn std::fmt::Display| match clustered {
        true => err!(
            Aborted,
            "another process of the cluster has stopped: run all of them again to resume, each with the same arguments and number of workers"
        ),
        false => err!(Internal, "{cause}"),
    };
    // Timely reports a lost connection by panicking, in its workers and as they are joined.
    let joined = catch_panic("timely", || {
        let workers = timely::execute(config, job).map_err(|cause| {
            err!(Io, "cannot start the workers{}: {cause}", address.unwrap_or_default())
        })?;
        Ok(workers.join())
    });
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
