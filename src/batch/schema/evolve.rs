//! Changes columns as little as it takes to hold other rows too.
//!
//! The fields of a struct change by the same rules as the columns of a shard, and so do the items of
//! a list. Each keeps its own former types, by which its values are converted.

use super::column_type::{Column, ColumnType, find, pairs};
use crate::error::{Result, err};

/// Widens `columns` and adds to them, until they hold rows of `wanted`. Gives whether stored rows
/// are still in order. `parents` is the way to a struct's fields, such as `box.`, for messages.
pub(super) fn evolve(columns: &mut Vec<Column>, wanted: &[Column], parents: &str) -> Result<bool> {
    let added = pairs(wanted, columns).filter(|(_, known)| known.is_none());
    let added: Vec<_> = added
        .map(|(new, _)| Column {
            nullable: new.nullable || new.fill.is_none(),
            fill: new.fill.clone(),
            ..new.anew()
        })
        .collect();
    let mut in_order = true;
    for (position, column) in columns.iter_mut().enumerate() {
        match find(wanted, &column.name, position) {
            Some(new) => in_order &= evolve_column(column, &wanted[new], parents)?,
            None => column.nullable = true,
        }
    }
    // They come last and are the same in all stored rows, so they reorder none.
    columns.extend(added);
    Ok(in_order)
}

fn evolve_column(column: &mut Column, new: &Column, parents: &str) -> Result<bool> {
    column.nullable |= new.nullable;
    if new.kind.widens(&column.kind) {
        return Ok(true);
    }
    let (before, path) = (column.anew().kind, format!("{parents}{}", column.name));
    let in_order = match (&mut column.kind, &new.kind) {
        (ColumnType::List(item), ColumnType::List(new)) => {
            evolve_column(item, new, &format!("{path}."))?
        }
        (ColumnType::Struct(fields), ColumnType::Struct(new)) => {
            evolve(fields, new, &format!("{path}."))?
        }
        (kind, new) if kind.widens(new) => {
            std::mem::replace(kind, new.clone()).widens_in_order(new)
        }
        (kind, new) => {
            return Err(err!(
                TypeMismatch,
                "column `{path}` holds {} and cannot become {}: convert the new values, or use a new shard",
                kind.data_type(),
                new.data_type()
            ));
        }
    };
    column.former.push(before);
    Ok(in_order)
}
