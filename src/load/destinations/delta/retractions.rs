//! Removes rows from a table, by staging a copy of each file that has some of them.
//!
//! Retractions gather in memory up to a limit, and are then looked for together. A file is ruled out by its
//! statistics, or else by a read of a few columns, and only one that may have a row is read whole.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_row::{RowConverter, SortField};
use arrow_schema::DataType;
use arrow_select::filter::filter_record_batch;
use roaring::RoaringTreemap;
use twox_hash::XxHash3_64;

use super::statistics::FileStatistics;
use super::writer::{FileShape, FileWriter};
use crate::UpdateBatch;
use crate::delta::actions::FileAction;
use crate::delta::schema::TableLayout;
use crate::delta::{DataFile, TablePlace};
use crate::error::{ErrorKind, Result};
use crate::load::Step;
use crate::threads::in_parallel;

/// How many columns are read to rule a file out, unless the shard has a key.
const PROBED_COLUMNS: usize = 3;

/// What a retraction takes in memory beside its row.
const OVERHEAD: usize = 96;

/// A value of the first probed column, for the types whose statistics every writer gives alike.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum LeadingValue {
    Integer(i64),
    Text(String),
}

/// The retractions that have not been looked for.
#[derive(Default)]
struct Wanted {
    /// How many copies of each row are still to be removed.
    rows: HashMap<Box<[u8]>, AtomicU64>,
    /// A hash of the probed columns of each.
    probes: HashSet<u64>,
    /// Each one's leading value. `None` stands for a null, or a value of another type.
    leading: Vec<Option<LeadingValue>>,
    bytes: usize,
}

pub(super) struct Retractions {
    shape: Arc<FileShape>,
    table: TablePlace,
    /// The files that may have the rows: the table's, or their staged copies, which are marked.
    files: Vec<(FileAction, bool)>,
    /// The table's files that have been replaced.
    removed: Vec<FileAction>,
    probed: Vec<usize>,
    probe_encoder: RowConverter,
    row_encoder: RowConverter,
    wanted: Wanted,
    limit: usize,
}

impl Retractions {
    pub fn new(
        step: &Step,
        shape: &Arc<FileShape>,
        table: PathBuf,
        files: Vec<FileAction>,
        memory: usize,
    ) -> Result<Self> {
        let count = Some(step.schema().key().len()).filter(|count| *count > 0);
        let probed = Vec::from_iter(step.identifying_columns(count.unwrap_or(PROBED_COLUMNS)));
        let field = |at: usize| SortField::new(shape.schema.field(at).data_type().clone());
        Ok(Self {
            shape: Arc::clone(shape),
            table: TablePlace::Folder(table),
            files: files.into_iter().map(|file| (file, false)).collect(),
            removed: Vec::new(),
            probe_encoder: RowConverter::new(probed.iter().copied().map(field).collect())?,
            row_encoder: RowConverter::new((0..shape.schema.fields().len()).map(field).collect())?,
            probed,
            wanted: Wanted::default(),
            limit: memory / 4,
        })
    }

    fn hashes(&self, probed: &[ArrayRef]) -> Result<Vec<u64>> {
        let encoded = self.probe_encoder.convert_columns(probed)?;
        Ok(encoded.iter().map(|row| XxHash3_64::oneshot(row.as_ref())).collect())
    }

    /// Notes the rows whose diffs are negative.
    pub fn add(&mut self, step: &Step, rows: &RecordBatch, diffs: &[i64]) -> Result<()> {
        let rows = filter_record_batch(rows, &diffs.iter().map(|diff| Some(*diff < 0)).collect())?;
        let probed = rows.project(&self.probed)?;
        let (hashes, leading) = (self.hashes(probed.columns())?, probed.column(0));
        let wanted = &mut self.wanted;
        wanted.probes.extend(hashes);
        match leading.data_type() {
            DataType::Utf8 => {
                let texts = leading.as_string::<i32>().iter();
                wanted
                    .leading
                    .extend(texts.map(|text| text.map(|own| LeadingValue::Text(own.into()))));
            }
            integer if integer.is_integer() => {
                let numbers = arrow_cast::cast(leading, &DataType::Int64)?;
                let numbers = numbers.as_primitive::<Int64Type>().iter();
                wanted.leading.extend(numbers.map(|number| number.map(LeadingValue::Integer)));
            }
            _ => wanted.leading.push(None),
        }
        let encoded = self.row_encoder.convert_columns(rows.columns())?;
        for (row, diff) in encoded.iter().zip(diffs.iter().filter(|diff| **diff < 0)) {
            *wanted.rows.entry(row.as_ref().into()).or_default().get_mut() += diff.unsigned_abs();
            wanted.bytes += row.as_ref().len() + OVERHEAD;
        }
        if wanted.bytes >= self.limit { self.remove_wanted(step) } else { Ok(()) }
    }

    /// Whether the bounds of a file's leading column admit a wanted row.
    fn may_have(&self, file: &FileAction) -> bool {
        let (statistics, values) = (FileStatistics::of(file), &self.wanted.leading);
        let name = self.shape.schema.field(self.probed[0]).name();
        let parse = |json: &str| match values.first()?.as_ref()? {
            LeadingValue::Integer(_) => json.parse().ok().map(LeadingValue::Integer),
            LeadingValue::Text(_) => serde_json::from_str(json).ok().map(LeadingValue::Text),
        };
        let [Some(least), Some(greatest)] = [&statistics.min_values, &statistics.max_values]
            .map(|bounds| bounds.get(name).and_then(|json| parse(json.get())))
        else {
            return true;
        };
        let first = values.partition_point(|value| value.as_ref() < Some(&least));
        match (values.get(first).and_then(Option::as_ref), &greatest) {
            // Some writers cut a long text short, without raising it.
            (Some(LeadingValue::Text(text)), LeadingValue::Text(cut)) if text.starts_with(cut) => {
                true
            }
            (value, _) => value.is_some_and(|value| *value <= greatest),
        }
    }

    /// Stages a file without the wanted rows that it has, as any number of files. `None` if it has none.
    fn rewrite(&self, action: &FileAction, is_staged: bool) -> Result<Option<Vec<FileAction>>> {
        let staging = TablePlace::Folder(self.shape.folder.clone());
        let (place, layout) = (if is_staged { &staging } else { &self.table }, &self.shape.layout);
        let (file, mut gone) = (DataFile::open(place, action)?, action.deleted_rows(place)?);
        let columns = self.probed.iter().map(|at| layout.columns[*at].clone()).collect();
        let mut suspects = RoaringTreemap::new();
        file.read(
            &TableLayout { columns, ..TableLayout::default() },
            0..file.row_groups(),
            |some| {
                let hashes = (some.first..).zip(self.hashes(some.rows.columns())?);
                suspects.extend(
                    hashes.filter(|(_, hash)| self.wanted.probes.contains(hash)).map(|(at, _)| at),
                );
                Ok(())
            },
        )?;
        suspects -= &gone;
        if suspects.is_empty() {
            return Ok(None);
        }

        let (mut copy, mut positions, lost) =
            (FileWriter::new(&self.shape), suspects.iter(), gone.len());
        file.read(layout, 0..file.row_groups(), |some| {
            let encoded =
                self.row_encoder.convert_columns(some.select(&suspects, true)?.columns())?;
            // Files are rewritten side by side, and a row's copies may be in several.
            let take_one = |left: &AtomicU64| {
                left.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1)).is_ok()
            };
            for (row, position) in encoded.iter().zip(&mut positions) {
                if self.wanted.rows.get(row.as_ref()).is_some_and(take_one) {
                    gone.insert(position);
                }
            }
            copy.write(&UpdateBatch::new(some.select(&gone, false)?, 0))
        })?;
        let copies = copy.finish()?;
        if gone.len() == lost {
            self.discard(&copies);
            return Ok(None);
        }
        Ok(Some(copies))
    }

    /// Frees the space of staged files early. Their folder is removed in any case.
    fn discard(&self, files: &[FileAction]) {
        files.iter().for_each(|file| _ = fs::remove_file(self.shape.folder.join(&file.path)));
    }

    fn remove_wanted(&mut self, step: &Step) -> Result<()> {
        if self.wanted.rows.is_empty() {
            return Ok(());
        }
        self.wanted.leading.sort_unstable();
        let files = std::mem::take(&mut self.files);
        let rewritten =
            in_parallel(files.iter().collect(), self.shape.threads, |(file, is_staged)| {
                if self.may_have(file) { self.rewrite(file, *is_staged) } else { Ok(None) }
            });
        // Another writer has compacted and vacuumed the table. The next try sees its new files.
        let rewritten = rewritten.map_err(|error| match error.kind() {
            ErrorKind::NotFound => error.with_kind(ErrorKind::Transient),
            _ => error,
        })?;
        for ((file, is_staged), copies) in files.into_iter().zip(rewritten) {
            match &copies {
                None => self.files.push((file, is_staged)),
                Some(_) if is_staged => self.discard(&[file]),
                Some(_) => self.removed.push(file),
            }
            self.files.extend(copies.into_iter().flatten().map(|copy| (copy, true)));
        }
        match std::mem::take(&mut self.wanted).rows.into_values().map(AtomicU64::into_inner).sum() {
            0_u64 => Ok(()),
            missing => {
                Err(step.not_found(format_args!("{missing} of the rows that were retracted")))
            }
        }
    }

    /// Gives the table's files that are to be removed, and the staged ones that take their place.
    pub fn finish(mut self, step: &Step) -> Result<(Vec<FileAction>, Vec<FileAction>)> {
        self.remove_wanted(step)?;
        let staged =
            self.files.into_iter().filter_map(|(file, is_staged)| is_staged.then_some(file));
        Ok((self.removed, staged.collect()))
    }
}
