//! Columns of text, which any cell fits, and of JSON text.

use std::sync::Arc;

use arrow_array::{Array, StringArray};
use arrow_buffer::OffsetBuffer;
use serde::de::IgnoredAny;

use super::outcome::{Conversion, Nulls, unfit};
use super::table::{Cell, CellKind, Cells};

/// Most cells are short, and a copy of a fixed size needs neither a call nor a branch.
const STRIDE: usize = 48;

/// Measures first, so that the array is no larger than its contents.
#[inline(never)]
pub fn text(cells: &impl Cells) -> Conversion {
    let (data, rows) = (cells.data(), cells.len());
    let mut offsets = vec![0; rows + 1];
    let mut sources = vec![None; rows];
    let mut total = 0;
    let slots = offsets[1..].iter_mut().zip(&mut sources);
    for (row, ((offset, source), span)) in slots.zip(cells.verbatim()).enumerate() {
        *source = span.as_ref().map(|span| span.start as u32);
        total += span.map_or_else(|| cells.cell(row).text.len(), |span| span.len());
        *offset = total as i32;
    }
    let mut bytes = vec![0; total];
    let mut nulls = Nulls::new(rows);
    for (row, (ends, source)) in offsets.windows(2).zip(sources).enumerate() {
        let (into, length) = (&mut bytes[ends[0] as usize..], (ends[1] - ends[0]) as usize);
        if let Some(source) = source {
            let from = &data[source as usize..];
            match (into.first_chunk_mut::<STRIDE>(), from.first_chunk()) {
                (Some(into), Some(from)) if length <= STRIDE => *into = *from,
                _ => into[..length].copy_from_slice(&from[..length]),
            }
        } else {
            let cell = cells.cell(row);
            into[..length].copy_from_slice(cell.text.as_bytes());
            if cell.kind == CellKind::Absent {
                nulls.set(row);
            }
        }
    }
    let offsets = OffsetBuffer::new(offsets.into());
    let array = StringArray::try_new(offsets, bytes.into(), nulls.finish());
    Ok(Arc::new(array.map_err(|_| unfit(0))?))
}

pub fn json(cells: &impl Cells) -> Conversion {
    let texts = (0..cells.len()).map(|row| {
        let Cell { text, kind } = cells.cell(row);
        match kind {
            CellKind::Absent => Ok(None),
            CellKind::JsonString => Ok(Some(serde_json::Value::from(text).to_string())),
            // A scalar may be `NaN`.
            CellKind::Written | CellKind::JsonScalar
                if serde_json::from_str::<IgnoredAny>(&text).is_err() =>
            {
                Err(unfit(row))
            }
            _ => Ok(Some(text.into_owned())),
        }
    });
    let mut array = texts.collect::<Result<StringArray, _>>()?;
    array.shrink_to_fit();
    Ok(Arc::new(array))
}
