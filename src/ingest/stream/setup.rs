//! What one run of a stream settles at its start: its mode, its cursor and its first time.
//!
//! Every worker works this out from the same options and its own look at the shard. The sink then
//! insists on the upper that the leader saw, so a run never goes on from another's state.

use std::sync::Arc;

use timely::progress::Antichain;

use super::overlap::SavedOverlap;
use super::saved::IngestCheckpoint;
use super::{IncrementalStream, IngestOptions};
use crate::batch::{Layout, Schema};
use crate::error::{Error, Result, err};
use crate::ingest::mode::IngestMode;
use crate::shard::{Arrow, Core, Shard, State};

/// What holds for a whole run.
pub(super) struct RunSetup {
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

impl RunSetup {
    /// Checks the options, and gives `stream` its cursor field and saved state. Also gives the saved
    /// overlap, if there was a state.
    pub fn new<S: IncrementalStream>(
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
            && let Some(saved) = IngestCheckpoint::of(&state)?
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

    /// Changes the shard, which this run has brought to `upper`, to hold rows of `schema`. Gives the
    /// error that ends the run.
    pub fn widen(&self, schema: &Schema, upper: u64) -> Error {
        let expected = Antichain::from_elem(upper.into());
        // A run that started again after another ingester would go on from that one's state.
        let is_alone = |state: Arc<State>| match state.upper == expected {
            true => Ok(state),
            false => Err(self.core.overtaken(&expected, &state.upper)),
        };
        let evolved = self.core.state().and_then(is_alone).and_then(|_| self.shard.evolve(schema));
        match evolved.and_then(|()| self.core.state()).and_then(is_alone) {
            Err(error) => error,
            // Starting again would meet the same rows with the same columns.
            Ok(state) if state.schema == self.layout.schema => {
                err!(TypeMismatch, "it cannot hold rows of {schema}")
            }
            Ok(state) => err!(
                SchemaChanged,
                "its columns changed to {}: run the ingest again to go on",
                state.schema
            ),
        }
    }
}
