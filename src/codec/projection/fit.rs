//! Finds the arrays of a row type's fields by name, also inside structs and lists.
//!
//! The arrays that come out are for the decoder alone. Their nested fields are all nullable, since
//! it is the decoder that reports a null where the type has no `Option`.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BooleanArray, ListArray, RecordBatch, StructArray};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{Field, Fields};
use arrow_select::nullif::nullif;

use super::super::layout::{NodeLayout, RowLayout};
use super::super::shape::{Edge, Id, ROOT};
use super::scalar;
use crate::batch::repeat_value;
use crate::error::{Error, Result, err};

/// Gives one row of a field's default, in each of its arrays, if it has one.
type Defaults<'a> = &'a mut dyn FnMut(Edge) -> Option<Vec<ArrayRef>>;

pub(super) struct Fitter<'a> {
    layout: &'a RowLayout,
    batch: &'a RecordBatch,
    defaults: Defaults<'a>,
    /// The arrays so far, one for each of the layout's fields.
    fitted: Vec<ArrayRef>,
    /// The positions in the batch of the columns that they came from.
    used: Vec<usize>,
}

impl<'a> Fitter<'a> {
    /// An array for each of the layout's fields, and the positions of the columns that were read.
    pub(super) fn fit(
        layout: &'a RowLayout,
        batch: &'a RecordBatch,
        defaults: Defaults<'a>,
    ) -> Result<(Vec<ArrayRef>, Vec<usize>)> {
        let mut fitter = Self { layout, batch, defaults, fitted: Vec::new(), used: Vec::new() };
        fitter.columns(&layout.root, ROOT, None)?;
        fitter.used.sort_unstable();
        fitter.used.dedup();
        Ok((fitter.fitted, fitter.used))
    }

    /// Fits the columns of node `id`, which is the whole row or the `field` of a flattened record.
    fn columns(&mut self, layout: &NodeLayout, id: Id, field: Option<Edge>) -> Result<()> {
        let own = &self.layout.fields[self.fitted.len()..][..layout.width()];
        let Some(first) = own.first().map(Field::name) else { return Ok(()) };
        let (fields, arrays) = (self.batch.schema_ref().fields(), self.batch.columns());
        let found = own.iter().find_map(|column| find(fields, arrays, column.name()));
        match (layout, found) {
            (_, None) => {
                let defaults = self.absent(field, first, fields, self.batch.num_rows())?;
                self.fitted.extend(defaults);
            }
            (NodeLayout::Flat(_, children), _) => {
                for (index, child) in children.iter().enumerate() {
                    self.columns(child, self.child(id, index), Some((id, index)))?;
                }
            }
            (_, Some((position, array))) => {
                let array = array.and_then(|array| scalar::parse_text(array, &layout.data_type()));
                let array = array.and_then(|array| self.array(layout, id, &array));
                self.fitted
                    .push(array.map_err(|why| why.context(format_args!("column `{first}`")))?);
                self.used.push(position);
            }
        }
        Ok(())
    }

    fn child(&self, id: Id, index: usize) -> Id {
        self.layout.row_type.node(id).children[index]
    }

    /// `rows` copies of the default of a field called `name`, which is not among the `stored` ones.
    fn absent(
        &mut self,
        field: Option<Edge>,
        name: &str,
        stored: &Fields,
        rows: usize,
    ) -> Result<Vec<ArrayRef>> {
        let names = || stored.iter().map(|field| field.name().as_str());
        let letters = |name: &str| name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        let inside = format!("{name}.");
        // A default would hide these two mistakes.
        if let Some(near) = names().find(|other| letters(other) == letters(name)) {
            return Err(err!(
                TypeMismatch,
                "there is no column `{name}`, but there is `{near}`: give the field #[serde(rename = {near:?})]"
            ));
        }
        let is_flattened = names().any(|other| other.starts_with(&inside));
        let Some(defaults) = field.filter(|_| !is_flattened).and_then(&mut self.defaults) else {
            let names = names().collect::<Vec<_>>().join(", ");
            return Err(err!(TypeMismatch, "there is no column `{name}`; the columns are {names}"));
        };
        defaults.iter().map(|value| repeat_value(value, rows)).collect()
    }

    /// Converts one array to the layout of node `id`.
    fn array(&mut self, layout: &NodeLayout, id: Id, array: &ArrayRef) -> Result<ArrayRef> {
        if layout.data_type() == *array.data_type()
            && !scalar::needs_check(&self.layout.row_type, id)
        {
            return Ok(Arc::clone(array));
        }
        match (layout, array.as_list_opt::<i32>(), array.as_struct_opt()) {
            (NodeLayout::Optional(inner), ..) => self.array(inner, self.child(id, 0), array),
            (NodeLayout::List(_, item), Some(list), _) => {
                // A slice shares the items of other rows, which need not fit.
                let offsets = list.offsets();
                let (start, end) = (offsets[0], offsets[list.len()]);
                let items = list.values().slice(start as usize, (end - start) as usize);
                let items = self.array(item, self.child(id, 0), &items)?;
                let offsets = OffsetBuffer::new(offsets.iter().map(|at| at - start).collect());
                let field = Arc::new(Field::new("item", items.data_type().clone(), true));
                Ok(Arc::new(ListArray::try_new(field, offsets, items, list.nulls().cloned())?))
            }
            (NodeLayout::Nested(_, fields, children), _, Some(stored)) => {
                let (mut named, mut arrays) = (Vec::new(), Vec::new());
                for (index, (field, child)) in fields.iter().zip(children).enumerate() {
                    let name = field.name();
                    let array = match stored.column_by_name(name) {
                        Some(array) => under(stored, array)
                            .and_then(|array| self.array(child, self.child(id, index), &array))
                            .map_err(|why| why.context(format_args!("field `{name}`")))?,
                        None => self
                            .absent(Some((id, index)), name, stored.fields(), stored.len())?
                            .pop()
                            .ok_or_else(|| Error::internal("a default has no array"))?,
                    };
                    named.push(Field::new(name, array.data_type().clone(), true));
                    arrays.push(array);
                }
                Ok(Arc::new(StructArray::try_new(named.into(), arrays, stored.nulls().cloned())?))
            }
            _ => scalar::convert(self.layout.row_type.node(id), layout, array),
        }
    }
}

/// The array with this name, and the position of the column that has it. `from.city` is a column, or
/// else the field `city` of the struct column `from`.
fn find(fields: &Fields, arrays: &[ArrayRef], name: &str) -> Option<(usize, Result<ArrayRef>)> {
    if let Some((position, _)) = fields.find(name) {
        return Some((position, Ok(Arc::clone(&arrays[position]))));
    }
    name.match_indices('.').find_map(|(dot, _)| {
        let (position, _) = fields.find(&name[..dot])?;
        let parent = arrays[position].as_struct_opt()?;
        let (_, child) = find(parent.fields(), parent.columns(), &name[dot + 1..])?;
        Some((position, child.and_then(|child| under(parent, &child))))
    })
}

/// A field of a struct, made null wherever the struct is. What lies under a null means nothing.
fn under(parent: &StructArray, child: &ArrayRef) -> Result<ArrayRef> {
    match parent.nulls() {
        Some(nulls) => Ok(nullif(child, &BooleanArray::new(!nulls.inner(), None))?),
        None => Ok(Arc::clone(child)),
    }
}
