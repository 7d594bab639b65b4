//! Reads Arrow IPC: a file with a footer, also known as Feather, or a stream.

use std::fs::File;
use std::io::Seek;

use arrow_array::RecordBatch;
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_schema::SchemaRef;

use super::reader::BatchReader;
use crate::error::Cause;

enum Batches {
    File(FileReader<File>),
    Stream(StreamReader<File>),
}

pub(super) struct IpcReader {
    batches: Batches,
    /// Shares its cursor with the reader of `batches`, which has no buffer.
    file: File,
    size: u64,
    /// How many rows are yet to be passed before the first that is wanted.
    skip: u64,
}

impl IpcReader {
    /// `file` is at its start, which is `magic`.
    pub fn open(file: File, magic: &[u8], skip: u64) -> Result<Self, Cause> {
        let size = file.metadata()?.len();
        let batches = match magic {
            b"FEA1" => return Err("it is Feather of version 1: save it as version 2".into()),
            b"ARRO" => Batches::File(FileReader::try_new(file.try_clone()?, None)?),
            // Messages are padded, and the reader takes the first bytes of one for the stream's end.
            _ if !size.is_multiple_of(4) => return Err("it is truncated".into()),
            _ => Batches::Stream(StreamReader::try_new(file.try_clone()?, None)?),
        };
        Ok(Self { batches, file, size, skip })
    }

    fn decode(&mut self) -> Result<Option<RecordBatch>, Cause> {
        let stream = match &mut self.batches {
            Batches::File(batches) => return Ok(batches.next().transpose()?),
            Batches::Stream(stream) => stream,
        };
        loop {
            let batch = stream.next().transpose()?;
            if batch.is_some() || self.file.stream_position()? >= self.size {
                return Ok(batch);
            }
            // Streams that were written one after the other.
            let next = StreamReader::try_new(self.file.try_clone()?, None).ok();
            *stream = next.filter(|next| next.schema().fields() == stream.schema().fields()).ok_or(
                "its end is followed by something else than more rows of the same columns: split it",
            )?;
        }
    }
}

impl BatchReader for IpcReader {
    fn schema(&self) -> SchemaRef {
        match &self.batches {
            Batches::File(batches) => batches.schema(),
            Batches::Stream(batches) => batches.schema(),
        }
    }

    fn next(&mut self) -> Result<Option<RecordBatch>, Cause> {
        while let Some(batch) = self.decode()? {
            let passed = self.skip.min(batch.num_rows() as u64) as usize;
            self.skip -= passed as u64;
            if passed < batch.num_rows() {
                return Ok(Some(batch.slice(passed, batch.num_rows() - passed)));
            }
        }
        Ok(None)
    }

    fn share_read(&self) -> f64 {
        (&self.file).stream_position().unwrap_or(0) as f64 / self.size as f64
    }

    fn skips_quickly(&self) -> bool {
        false
    }
}
