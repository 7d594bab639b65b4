//! A sink's durable frontier as a stream.

use std::rc::Rc;
use std::time::Duration;

use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::{Scope, Stream};

use super::fate::{Fate, Handle};
use super::sink::Shared;
use crate::time::ShardTime;

/// How often a follower in another dataflow looks whether the sink has failed.
const POLL: Duration = Duration::from_millis(200);

pub(super) fn follow<'scope, T: ShardTime>(
    scope: Scope<'scope, T>,
    sink: &Rc<Shared<T>>,
) -> Stream<'scope, T, Vec<()>> {
    let (sink, fate) = (Rc::clone(sink), Fate::of(scope));
    let elsewhere = !Rc::ptr_eq(&fate, &sink.fate);
    if elsewhere {
        // Arranges for this dataflow to be dropped if it fails and has no handles of its own.
        drop(Handle::new(scope));
    }
    let mut builder = OperatorBuilder::new("Persist durable".to_owned(), scope);
    let (_, stream) = builder.new_output();
    let activator = scope.activator_for(builder.operator_info().address);
    sink.followers.borrow_mut().push(activator.clone());
    fate.open();
    builder.build(move |capabilities| {
        let mut held = Some(CapabilitySet::from(capabilities));
        move |_| {
            if sink.done.get() {
                held.take().inspect(|_| fate.close());
            } else if let Some(held) = &mut held {
                held.downgrade(sink.durable.borrow().iter());
                if fate.guard(|| sink.fate.check()) && elsewhere {
                    activator.activate_after(POLL);
                }
            }
        }
    });
    stream
}
