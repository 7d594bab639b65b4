//! Settles a column's conventions from a sample: each cell may rule some out, and none rules any in.

use super::number;
use super::table::{CellKind, Cells};
use crate::ingest::values::moment;
use crate::ingest::values::style::{DateOrder, DecimalSeparator, Miss, Style};

/// Which conventions the cells of one column rule out.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    not_point: bool,
    not_comma: bool,
    not_day_first: bool,
    not_month_first: bool,
    /// The fewest and most characters after a comma.
    after_comma: Option<(usize, usize)>,
}

impl Evidence {
    pub fn add(&mut self, cells: &impl Cells) {
        for row in 0..cells.len() {
            if self.not_point && self.not_comma && self.not_day_first && self.not_month_first {
                return;
            }
            let cell = cells.cell(row);
            let Some(text) = cell.value().filter(|_| cell.kind != CellKind::JsonScalar) else {
                continue;
            };
            let no_number = |decimal| number::read_as(text, decimal, true).is_none();
            let no_date = |order| {
                let style = Style { order: Some(order), ..Style::default() };
                moment::read(text, style).err() == Some(Miss::Unfit)
            };
            self.not_point = self.not_point || no_number(DecimalSeparator::Point);
            self.not_comma = self.not_comma || no_number(DecimalSeparator::Comma);
            self.not_day_first = self.not_day_first || no_date(DateOrder::DayFirst);
            self.not_month_first = self.not_month_first || no_date(DateOrder::MonthFirst);
            if let Some((_, fraction)) = text.rsplit_once(',') {
                let (fewest, most) = self.after_comma.unwrap_or((usize::MAX, 0));
                self.after_comma = Some((fewest.min(fraction.len()), most.max(fraction.len())));
            }
        }
    }

    /// The only separator under which all cells are numbers. Unless decimal commas are `expected`,
    /// `1,2` could as well be a list, and only a fixed number of decimals counts for them.
    pub fn decimal(&self, expected: bool) -> Option<DecimalSeparator> {
        let convincing =
            self.after_comma.is_some_and(|(few, most)| expected || few == most && few > 1);
        match (self.not_point, self.not_comma) {
            (false, true) => Some(DecimalSeparator::Point),
            (true, false) if convincing => Some(DecimalSeparator::Comma),
            _ => None,
        }
    }

    /// The only order under which all cells are dates.
    pub fn order(&self) -> Option<DateOrder> {
        match (self.not_day_first, self.not_month_first) {
            (false, true) => Some(DateOrder::DayFirst),
            (true, false) => Some(DateOrder::MonthFirst),
            _ => None,
        }
    }
}

/// Whether `text` is a number or a date in some spelling.
pub fn is_value(text: &str) -> bool {
    let style = Style::default();
    number::read(text.trim(), style, false).err() != Some(Miss::Unfit)
        || moment::read(text.trim(), style).err() != Some(Miss::Unfit)
}
