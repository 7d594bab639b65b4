//! A sink's durable frontier as a stream.
//!
//! An operator without inputs holds capabilities at the durable frontier, and downgrades them as the
//! leader reports commits. It gives them up when the sink has ended well. If the sink fails, it keeps
//! them, and fails its own dataflow, which may be another than the sink's.

use std::rc::Rc;
use std::time::Duration;

use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::{Scope, Stream};

use super::state::SinkState;
use crate::dataflow::failure::{DataflowHandle, FailureState};
use crate::time::ShardTime;

/// How often a follower in another dataflow looks whether the sink has failed.
const POLL: Duration = Duration::from_millis(200);

pub(super) fn follow<'scope, T: ShardTime>(
    scope: Scope<'scope, T>,
    sink: &Rc<SinkState<T>>,
) -> Stream<'scope, T, Vec<()>> {
    let (sink, failure) = (Rc::clone(sink), FailureState::of(scope));
    let elsewhere = !Rc::ptr_eq(&failure, &sink.gate.failure);
    if elsewhere {
        // Arranges for this dataflow to be dropped if it fails and has no handles of its own.
        drop(DataflowHandle::new(scope));
    }
    let mut builder = OperatorBuilder::new("Persist durable".to_owned(), scope);
    let (_, stream) = builder.new_output();
    let activator = scope.activator_for(builder.operator_info().address);
    sink.status.followers.borrow_mut().push(activator.clone());
    failure.open();
    builder.build(move |capabilities| {
        let mut held = Some(CapabilitySet::from(capabilities));
        move |_| {
            if sink.gate.is_done() {
                held.take().inspect(|_| failure.close());
            } else if let Some(held) = &mut held {
                held.downgrade(sink.status.durable.borrow().iter());
                if failure.guard(|| sink.gate.failure.check()) && elsewhere {
                    activator.activate_after(POLL);
                }
            }
        }
    });
    stream
}
