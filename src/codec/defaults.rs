//! The value of a field in rows that were stored without it.
//!
//! An `Option` is null. For any other field, only the type's `Deserialize` knows whether there is a
//! `#[serde(default)]`. So it is offered a sample that lacks the field. If it makes a row of that,
//! the row is encoded, and what stands in the field's columns is the default.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, new_null_array};
use arrow_schema::Field;

use super::Row;
use super::encode::ColumnEncoder;
use super::layout::{NodeLayout, RowLayout};
use super::shape::{Edge, NodeKind};
use super::trace::Tracer;
use crate::error::catch_panic;

/// One value for a column, or for a field inside one.
#[derive(Clone)]
pub(super) struct DefaultValue {
    /// The name of the column, and then those of the struct fields that lead to the value.
    pub path: Vec<String>,
    /// An array of one row.
    pub value: ArrayRef,
}

/// The default of a struct's field, if it has one. A flattened field has a value for each column.
pub(super) fn default_of<D: Row>(
    tracer: &Tracer<D>,
    layout: &Arc<RowLayout>,
    field: Edge,
) -> Option<Vec<DefaultValue>> {
    let record = layout.row_type.node(field.0);
    let is_optional = layout.row_type.node(record.children[field.1]).kind == NodeKind::Option;
    if record.kind != NodeKind::Struct {
        return None;
    }
    let columns = match is_optional {
        true => layout.fields.iter().map(|column| new_null_array(column.data_type(), 1)).collect(),
        false => {
            let (sample, mut encoder) =
                (tracer.sample_without(field)?, ColumnEncoder::new(layout, false));
            catch_panic("a sample", || encoder.push(&sample).and_then(|()| encoder.finish()))
                .ok()?
        }
    };
    let named =
        |(column, value): (&Field, _)| DefaultValue { path: vec![column.name().clone()], value };
    let mut found =
        find(&layout.root, layout.fields.iter().zip(columns).map(named).collect(), field)?;
    for default in &mut found {
        // Inside a list that is null, there is no row to take the null from.
        if is_optional {
            default.value = new_null_array(default.value.data_type(), 1);
        }
    }
    found.iter().all(|default| default.value.len() == 1).then_some(found)
}

/// The arrays of `field`, among the `arrays` of `layout`.
fn find(
    layout: &NodeLayout,
    mut arrays: Vec<DefaultValue>,
    field: Edge,
) -> Option<Vec<DefaultValue>> {
    let (id, children) = match layout {
        NodeLayout::Optional(inner) => return find(inner, arrays, field),
        NodeLayout::List(_, item) => {
            arrays[0].value = Arc::clone(arrays[0].value.as_list_opt::<i32>()?.values());
            return find(item, arrays, field);
        }
        NodeLayout::Nested(id, fields, children) => {
            let DefaultValue { path, value } = arrays.pop()?;
            let child = |(field, value): (&Arc<Field>, &ArrayRef)| DefaultValue {
                path: path.iter().chain([field.name()]).cloned().collect(),
                value: Arc::clone(value),
            };
            arrays = fields.iter().zip(value.as_struct_opt()?.columns()).map(child).collect();
            (*id, children)
        }
        NodeLayout::Flat(id, children) => (*id, children),
        _ => return None,
    };
    children.iter().enumerate().find_map(|(index, child)| {
        let own = arrays.drain(..child.width()).collect();
        if (id, index) == field { Some(own) } else { find(child, own, field) }
    })
}
