//! Sorted runs on local disk, for updates that do not fit in memory.
//!
//! Pages of many runs are appended to one file, so that few files are open. Files are created
//! without a name: the system frees each when its last run is dropped, or the process dies. So
//! there is nothing to clean up, and nothing is synced, since no later process reads them.
//!
//! Each page's position and checksum stay in memory. A page that comes back changed is an `Io`
//! error, and is never decoded.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use arrow_schema::SchemaRef;
use bytes::Bytes;
use parking_lot::Mutex;

use super::{BufferKind, Layout, Page, Pages, RunReader, Share, packed, page, part};
use crate::error::{Error, Result, err};
use crate::time::Span;

/// A new file is begun once the current one holds about 1/16 of what may be spilled, so that disk
/// space is freed in steps as runs are dropped.
const FILES: u64 = 16;

struct SpillFile {
    file: File,
    len: u64,
}

/// Where one page is in a spill file, which it keeps open.
struct SpilledPage {
    file: Arc<Mutex<SpillFile>>,
    offset: u64,
    len: usize,
    checksum: u32,
    format: BufferKind,
    schema: SchemaRef,
}

impl SpilledPage {
    fn read(&self) -> Result<Page> {
        let mut bytes = Vec::with_capacity(self.len);
        let file = &mut self.file.lock().file;
        let read = file.seek(SeekFrom::Start(self.offset));
        let read = read.and_then(|_| file.take(self.len as u64).read_to_end(&mut bytes));
        read.map_err(|cause| Error::io("cannot read a spill file", cause))?;
        if crc32fast::hash(&bytes) != self.checksum {
            return Err(err!(Io, "a spill file came back changed: check the disk that it is on"));
        }
        match self.format {
            BufferKind::Arrow => packed::unpack(&self.schema, bytes.into()),
            BufferKind::Vec => part::decode_page(bytes.into()),
        }
    }
}

/// A sorted, consolidated run on local disk.
#[derive(Default)]
pub(crate) struct SpilledRun {
    pages: Vec<SpilledPage>,
    pub span: Option<Span>,
    pub bytes: u64,
    /// What its pages take once they are read.
    read_bytes: usize,
}

/// How many of its pages merging a spilled run takes: up to two that it holds, and their copy in the result.
pub(super) const MERGED_PAGES: usize = 3;

impl SpilledRun {
    /// About how much memory merging it takes.
    pub fn memory(&self) -> usize {
        MERGED_PAGES * self.read_bytes / self.pages.len().max(1)
    }

    pub fn into_reader(self, layout: &Arc<Layout>) -> RunReader {
        let (layout, memory) = (Arc::clone(layout), self.memory());
        let read = move |page: SpilledPage| {
            Ok(Page::try_new(Arc::clone(&layout.arrow), page.read()?.columns().to_vec())?)
        };
        let pages = self.pages.into_iter().map(read);
        RunReader { pages: Box::new(pages), memory, consolidated: true }
    }
}

/// Writes runs to local disk.
pub(crate) struct SpillStore {
    folder: PathBuf,
    format: BufferKind,
    file_bytes: u64,
    /// The file that is being filled. Only its pages keep it, so it is freed with the last of them.
    current: Weak<Mutex<SpillFile>>,
}

impl SpillStore {
    pub fn new(share: &Share) -> Self {
        Self {
            folder: share.options.spill_folder.clone().unwrap_or_else(std::env::temp_dir),
            format: share.options.kind,
            file_bytes: (share.sizes().local / FILES).clamp(16 << 20, 1 << 30),
            current: Weak::new(),
        }
    }

    /// Writes `pages` as one run. `None` if they have no updates.
    pub fn write(&mut self, pages: Pages) -> Result<Option<SpilledRun>> {
        let _span = tracing::debug_span!("spill").entered();
        let mut run = SpilledRun::default();
        for page in pages {
            self.append(&mut run, &page?)?;
        }
        Ok(run.span.is_some().then_some(run))
    }

    /// Adds a page to the end of `run`. It fails with `Io`, naming the folder, if that cannot be
    /// written.
    pub fn append(&mut self, run: &mut SpilledRun, page: &Page) -> Result<()> {
        let Some(span) = page::span(page) else { return Ok(()) };
        let bytes = match self.format {
            BufferKind::Arrow => packed::pack(page)?,
            BufferKind::Vec => part::encode_page(page)?,
        };
        let spilled = self.put(&bytes, page.schema()).map_err(|cause| {
            let folder = self.folder.display();
            err!(Io, from cause, "cannot spill to {folder}: {cause}; free some space there, or set another spill folder")
        })?;
        run.pages.push(spilled);
        run.bytes += bytes.len() as u64;
        run.read_bytes += page::bytes(page);
        metrics::counter!("timely_persist_spilled_bytes_total").increment(bytes.len() as u64);
        Span::include(&mut run.span, &span);
        Ok(())
    }

    fn put(&mut self, bytes: &Bytes, schema: SchemaRef) -> std::io::Result<SpilledPage> {
        let file = match self.current.upgrade().filter(|file| file.lock().len < self.file_bytes) {
            Some(file) => file,
            None => Arc::new(Mutex::new(SpillFile {
                file: tempfile::tempfile_in(&self.folder)?,
                len: 0,
            })),
        };
        self.current = Arc::downgrade(&file);
        let offset = {
            let SpillFile { file, len } = &mut *file.lock();
            file.seek(SeekFrom::Start(*len))?;
            file.write_all(bytes)?;
            std::mem::replace(len, *len + bytes.len() as u64)
        };
        let checksum = crc32fast::hash(bytes);
        Ok(SpilledPage { file, offset, len: bytes.len(), checksum, format: self.format, schema })
    }
}

/// Holds pages unsorted, to give them back in the order that they came. The first stay in memory, 8 MiB
/// at most, and the rest is spilled.
pub(crate) struct Spool {
    store: SpillStore,
    spilled: SpilledRun,
    pages: Vec<Page>,
    /// The bytes that may still be kept in memory.
    room: usize,
}

impl Spool {
    pub fn new(share: &Share) -> Self {
        Self {
            store: SpillStore::new(share),
            spilled: SpilledRun::default(),
            pages: Vec::new(),
            room: share.sizes().batch.min(8 << 20),
        }
    }

    pub fn push(&mut self, page: Page) -> Result<()> {
        self.room = self.room.saturating_sub(page::bytes(&page));
        if self.room == 0 && !self.pages.is_empty() {
            return self.store.append(&mut self.spilled, &page);
        }
        self.pages.push(page);
        Ok(())
    }

    pub fn into_pages(self) -> impl Iterator<Item = Result<Page>> {
        self.pages.into_iter().map(Ok).chain(self.spilled.pages.into_iter().map(|page| page.read()))
    }
}
