//! The timely source operator of an incremental stream.

use std::sync::Arc;

use timely::dataflow::{Scope, Stream};

use super::overlap::SavedOverlap;
use super::planner::{self, StreamPlan};
use super::saved::Saved;
use super::{IncrementalStream, IngestMode, IngestOptions, Ingested, task};
use crate::batch::Layout;
use crate::dataflow::dispatch::dispatch;
use crate::dataflow::{Persist, PersistOptions, Sink, leader};
use crate::error::{Result, err};
use crate::shard::{Arrow, Core, Shard, blame};

/// What holds for a whole run.
pub(super) struct Setup {
    pub shard: Shard<Arrow, u64>,
    pub core: Arc<Core>,
    pub layout: Arc<Layout>,
    pub options: IngestOptions,
    pub mode: IngestMode,
    pub cursor: Option<String>,
    /// Whether the stream's state means anything, and whether its checkpoints make one commit.
    pub resumable: bool,
    pub one_commit: bool,
    /// The shard's upper and saved state at the start.
    pub time: u64,
    pub checkpoint: Option<Arc<str>>,
}

impl Setup {
    /// Checks the options, and gives `stream` its cursor field and saved state. Also gives the saved
    /// overlap, if there was a state.
    fn new<S: IncrementalStream>(
        stream: &mut S,
        shard: Shard<Arrow, u64>,
        options: &IngestOptions,
    ) -> Result<(Arc<Self>, Option<Option<SavedOverlap>>)> {
        let core = Arc::clone(&shard.core);
        let state = core.state()?;
        let Some(time) = crate::time::frontier::typed(&state.upper).into_option() else {
            return Err(core.overtaken(&state.upper, &state.upper));
        };
        let mut cursor = stream.cursor_field().map(String::from);
        if let (None, Some(chosen)) = (&cursor, &options.cursor) {
            stream.set_cursor_field(chosen)?;
            cursor = Some(chosen.clone());
        }
        let resumable = cursor.is_some() || stream.is_resumable();
        let mode = options.mode.unwrap_or(if resumable {
            IngestMode::Append
        } else {
            IngestMode::Overwrite
        });
        [&cursor, &options.deleted]
            .into_iter()
            .try_for_each(|field| state.schema.positions(field).map(drop))?;
        if !options.key.is_empty() && options.key != state.schema.key() {
            let (stored, wanted) = (state.schema.key().join(", "), options.key.join(", "));
            return Err(err!(
                TypeMismatch,
                "it has the key ({stored}), not ({wanted}): a key cannot change, so use another shard or delete this one"
            ));
        }
        if options.deleted.is_some() && mode != IngestMode::Upsert {
            return Err(err!(Usage, "only an upsert can delete rows"));
        }

        let mut overlap = None;
        if resumable
            && mode != IngestMode::Overwrite
            && let Some(saved) = Saved::of(&state)?
        {
            if saved.cursor != cursor && !stream.is_resumable() {
                let (stored, wanted) =
                    (saved.cursor.unwrap_or_default(), cursor.unwrap_or_default());
                return Err(err!(
                    TypeMismatch,
                    "its saved state goes by `{stored}`, not `{wanted}`: keep that cursor, or reset the state"
                ));
            }
            stream.set_state(saved.state);
            overlap = Some(saved.overlap);
        }
        let options = options.clone().buffer_options(core.buffer_options(&options.buffer));
        let (layout, checkpoint) = (core.layout_of(&state), state.checkpoint.clone());
        let one_commit = !resumable || mode == IngestMode::Overwrite;
        Ok((
            Arc::new(Self {
                shard,
                core,
                layout,
                options,
                mode,
                cursor,
                resumable,
                one_commit,
                time,
                checkpoint,
            }),
            overlap,
        ))
    }
}

/// Reads what `stream` has that `shard` has not seen, and commits it with the stream's state.
///
/// Every worker calls this, and then [`finish`](Sink::finish)es the sink. Of two ingesters on one
/// shard, the second to commit stops with a [`Conflict`](crate::ErrorKind::Conflict).
pub fn ingest<S: IncrementalStream>(
    scope: Scope<'_, u64>,
    stream: S,
    shard: &Shard<S::Record, u64>,
    options: &IngestOptions,
) -> Sink<u64> {
    let (records, options) = stream_source(scope, stream, shard, options);
    records.persist_with(&shard.arrow(), options)
}

/// The source operator of [`ingest`], for those who want to watch the records go by.
///
/// Each checkpoint is one timestamp, from the shard's upper on. Persist the result, whole, into
/// [`shard.arrow()`](Shard::arrow) with the options that come with it.
pub fn stream_source<'scope, S: IncrementalStream>(
    scope: Scope<'scope, u64>,
    mut stream: S,
    shard: &Shard<S::Record, u64>,
    options: &IngestOptions,
) -> (Stream<'scope, u64, Vec<Ingested>>, PersistOptions<u64>) {
    let name = shard.name().to_owned();
    let (setup, saved) = match Setup::new(&mut stream, shard.arrow(), options) {
        Ok((setup, saved)) => (Ok(setup), saved),
        Err(error) => (Err(blame(&name, error)), None),
    };
    let sink_options = match &setup {
        Ok(setup) => setup.options.for_sink(setup.mode, setup.cursor.as_deref(), setup.time),
        Err(error) => {
            crate::dataflow::fate::Fate::of(scope).fail_source(error.clone());
            PersistOptions::default()
        }
    };
    let (reader, own_setup, leader) = (stream.clone(), setup.clone(), leader(&name, scope.peers()));
    let plan = move |plan: &mut StreamPlan<'_, S>| {
        planner::plan(plan, stream, &own_setup?, saved).map_err(|error| blame(&name, error))
    };
    let run = move |task, emit: &mut dyn FnMut(Vec<Ingested>) -> Result<()>| {
        task::run(&reader, &*setup.clone()?, task, emit)
    };
    (dispatch(scope, "stream_source", leader, plan, run), sink_options)
}
