//! Writes the data files of a step, on several threads, since encoding them is most of a load's work.

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use arrow_array::RecordBatch;
use arrow_schema::{Field, Schema, SchemaRef};
use crossbeam_channel::{Receiver, Sender};

use super::statistics;
use crate::UpdateBatch;
use crate::delta::actions::FileAction;
use crate::delta::schema::TableLayout;
use crate::error::{Error, Result};
use crate::load::destinations::load_folder::failed;
use crate::load::{ExportFormat, ExportOptions, Exporter};
use crate::threads::spawn;

/// A file ends once it is this large. A retraction rewrites all of it.
const FILE_BYTES: u64 = 32 << 20;

/// How many bytes of rows a step must have for each further thread, so that a small one makes one file.
const THREAD_BYTES: usize = 8 << 20;

/// About the memory of a thread that writes a file, and perhaps reads another.
const THREAD_MEMORY: usize = 64 << 20;

/// Rows, each with the number of its copies.
type Copies = UpdateBatch<u64>;

/// Milliseconds since 1970.
pub(super) fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |age| age.as_millis() as i64)
}

/// What all files of a step have in common.
pub(super) struct FileShape {
    /// Where they are staged.
    pub folder: PathBuf,
    pub schema: SchemaRef,
    pub layout: TableLayout,
    /// How many can be written at once.
    pub threads: usize,
}

impl FileShape {
    pub fn new(folder: PathBuf, fields: Vec<Field>, memory: usize) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (layout, threads) =
            (TableLayout::plain(&fields), (memory / THREAD_MEMORY).clamp(1, cores));
        Self { folder, schema: Arc::new(Schema::new(fields)), layout, threads }
    }
}

/// Writes rows to one file after the other. It makes none without a row.
pub(super) struct FileWriter<'a> {
    shape: &'a FileShape,
    /// The name of the open file, a second handle on it, and its writer.
    open: Option<(String, File, Exporter<BufWriter<File>>)>,
    written: Vec<FileAction>,
}

impl<'a> FileWriter<'a> {
    pub fn new(shape: &'a FileShape) -> Self {
        Self { shape, open: None, written: Vec::new() }
    }

    /// Writes each row as often as its diff says.
    pub fn write(&mut self, updates: &Copies) -> Result<()> {
        if updates.diffs().iter().all(|diff| *diff == 0) {
            return Ok(());
        }
        let (name, file, exporter) = match &mut self.open {
            Some(open) => open,
            none => {
                let name = format!("part-{}.zstd.parquet", uuid::Uuid::new_v4());
                let path = self.shape.folder.join(&name);
                let file = File::create_new(&path).map_err(failed(&path))?;
                let output = BufWriter::new(file.try_clone().map_err(failed(&path))?);
                let options = ExportOptions::new(ExportFormat::Parquet);
                none.insert((name, file, Exporter::new(output, &self.shape.schema, options)?))
            }
        };
        exporter.write(updates)?;
        let size = file.metadata().map_err(failed(&self.shape.folder.join(name)))?.len();
        if size >= FILE_BYTES { self.close() } else { Ok(()) }
    }

    fn close(&mut self) -> Result<()> {
        let Some((name, file, exporter)) = self.open.take() else { return Ok(()) };
        let path = self.shape.folder.join(&name);
        exporter.finish()?;
        let size = file.sync_all().and_then(|()| file.metadata()).map_err(failed(&path))?.len();
        let stats = statistics::of_file(&file, &self.shape.schema);
        let stats = Some(stats.map_err(|cause| Error::io(path.display(), cause))?);
        let added =
            FileAction { path: name, size, stats, data_change: true, ..FileAction::default() };
        self.written.push(FileAction { modification_time: Some(now()), ..added });
        Ok(())
    }

    /// Makes the files durable, and gives the actions that add them.
    pub fn finish(mut self) -> Result<Vec<FileAction>> {
        self.close().map(|()| self.written)
    }
}

/// Shares batches of rows among [`FileWriter`]s, each on a thread of its own.
pub(super) struct FileWriters {
    shape: Arc<FileShape>,
    queue: Option<(Sender<Copies>, Receiver<Copies>)>,
    threads: Vec<JoinHandle<Result<Vec<FileAction>>>>,
    bytes: usize,
}

impl FileWriters {
    pub fn new(shape: &Arc<FileShape>) -> Self {
        let queue = Some(crossbeam_channel::bounded(2 * shape.threads));
        Self { shape: Arc::clone(shape), queue, threads: Vec::new(), bytes: 0 }
    }

    pub fn write(&mut self, rows: RecordBatch, copies: Vec<i64>) -> Result<()> {
        let (sender, receiver) =
            self.queue.as_ref().ok_or_else(|| Error::internal("the step has failed"))?;
        if self.threads.len() < self.shape.threads
            && self.bytes >= self.threads.len() * THREAD_BYTES
        {
            let (shape, batches) = (Arc::clone(&self.shape), receiver.clone());
            self.threads.push(spawn("persist-delta", move || {
                let mut writer = FileWriter::new(&shape);
                batches.iter().try_for_each(|batch| writer.write(&batch))?;
                writer.finish()
            })?);
        }
        self.bytes = self.bytes.saturating_add(rows.get_array_memory_size());
        let mut batch = UpdateBatch::new(rows, 0).with_diffs(copies)?;
        // A thread ends early only by a failure.
        while !self.threads.iter().any(JoinHandle::is_finished) {
            match sender.send_timeout(batch, std::time::Duration::from_millis(50)) {
                Ok(()) => return Ok(()),
                Err(refused) => batch = refused.into_inner(),
            }
        }
        self.join().and(Err(Error::internal("a writer has ended early")))
    }

    fn join(&mut self) -> Result<Vec<FileAction>> {
        self.queue = None;
        let outcome = |thread: JoinHandle<_>| {
            thread.join().unwrap_or_else(|_| Err(Error::internal("a writer panicked")))
        };
        let outcomes: Vec<_> = self.threads.drain(..).map(outcome).collect();
        outcomes.into_iter().collect::<Result<Vec<_>>>().map(|files| files.concat())
    }

    /// Makes the files durable, and gives the actions that add them.
    pub fn finish(mut self) -> Result<Vec<FileAction>> {
        self.join()
    }
}

/// Waits for the threads, so that none makes a file after its step has been cleared away.
impl Drop for FileWriters {
    fn drop(&mut self) {
        let _ = self.join();
    }
}
