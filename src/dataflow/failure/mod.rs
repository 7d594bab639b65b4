//! A dataflow succeeds or fails as a whole, on all workers.
//!
//! Timely has no errors. A worker that gives up drops its inputs, which looks exactly like their
//! end, and a sink that believed it would commit half of an epoch. Four things prevent that.
//!
//! 1. **Every worker hears of a failure** ([`state`]). All of our operators in one dataflow share a
//!    [`FailureState`] on each worker. Those states talk over a broadcast channel of their own, which
//!    needs no capability and so still works when the dataflow is stuck.
//! 2. **A failed operator keeps its capabilities.** Each step runs under [`FailureState::guard`], and
//!    does nothing once there is a failure. So no frontier downstream moves because of one. Times that
//!    were complete before it may still commit, until the leader has heard of it.
//! 3. **A closed input has ended only when the user says so** ([`writer`]). The last, open epoch is
//!    written only within `finish`, or a `wait_for` of one of its times. A [`WriterHandle`] that is dropped
//!    before that, by `?` or a panic, fails the dataflow.
//! 4. **A failed dataflow is dropped whole** ([`teardown`]). It would never complete, and timely steps
//!    a worker until it has no dataflows. So once the user's last [`DataflowHandle`] on it is gone, it
//!    is dropped between two steps, with all of its capabilities still held.
//!
//! For example, an upload fails on worker 1. Its thread hands the error to `write_batches`, whose
//! guard records and broadcasts it. That worker never releases the description's capability, so
//! `append_batches` on the leader never finds the description complete, even before the news arrives.
//! `finish` returns the error on all workers, the handles go, and each worker drops the dataflow. The
//! shard stays at its last commit. Parts that other workers wrote for the description are in no log
//! record, and clean-up takes them once their writers' leases have ended.
//!
//! Timely gives an operator no place to find the other operators of its dataflow, so the states are
//! registered with the worker's thread.

mod handle;
mod state;
mod teardown;
mod writer;

pub(crate) use handle::DataflowHandle;
pub(crate) use state::FailureState;
pub(crate) use writer::{EndGate, WriterHandle};
