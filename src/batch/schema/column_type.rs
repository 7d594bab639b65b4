//! The column types that a shard can hold, in a stored form that does not change with Arrow's.

use std::sync::Arc;

use arrow_schema::{DataType, Field, TimeUnit};
use serde::{Deserialize, Serialize};

use super::json::{is_json, json_field};
use crate::error::{Result, err};

/// How deep lists and structs can nest.
const MAX_DEPTH: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Unit {
    Second,
    Milli,
    Micro,
    Nano,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ColumnType {
    Bool,
    Int(u8),
    Uint(u8),
    Float(u8),
    Decimal { precision: u8, scale: i8 },
    WideDecimal { precision: u8, scale: i8 },
    Date,
    Time(Unit),
    Duration(Unit),
    Timestamp { unit: Unit, utc: bool },
    Text,
    Json,
    Binary,
    List(Box<Column>),
    Struct(Vec<Column>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: ColumnType,
    pub nullable: bool,
    /// The types that the column had before, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former: Vec<ColumnType>,
    /// Its value in rows that were stored before it, unless that is null: an Arrow IPC stream of one row.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fill: Option<Vec<u8>>,
}

impl Column {
    pub fn new(field: &Field, depth: usize) -> Result<Self> {
        let kind = match ColumnType::new(field.data_type(), depth) {
            Ok(ColumnType::Text) if is_json(field) => ColumnType::Json,
            kind => {
                kind.map_err(|error| error.context(format_args!("column `{}`", field.name())))?
            }
        };
        let limits = match kind {
            ColumnType::Decimal { precision, scale } => Some((precision, scale, 38)),
            ColumnType::WideDecimal { precision, scale } => Some((precision, scale, 76)),
            _ => None,
        };
        if let Some((precision, scale, most)) = limits
            && !(scale.unsigned_abs().max(1)..=most).contains(&precision)
        {
            return Err(err!(
                TypeMismatch,
                "column `{}` cannot be {}: give it a precision of 1 to {most}, and no less than its scale",
                field.name(),
                field.data_type()
            ));
        }
        let nullable = field.is_nullable() || field.data_type().is_null();
        Ok(Self { name: field.name().clone(), kind, nullable, former: Vec::new(), fill: None })
    }

    pub fn field(&self) -> Field {
        let field = Field::new(&self.name, self.kind.data_type(), self.nullable);
        match self.kind {
            ColumnType::Json => json_field(field.name()).with_nullable(field.is_nullable()),
            _ => field,
        }
    }

    /// The same column as if it had always been so, and likewise its items and fields.
    pub fn anew(&self) -> Self {
        let kind = match &self.kind {
            ColumnType::List(item) => ColumnType::List(Box::new(item.anew())),
            ColumnType::Struct(fields) => {
                ColumnType::Struct(fields.iter().map(Self::anew).collect())
            }
            scalar => scalar.clone(),
        };
        Self {
            name: self.name.clone(),
            kind,
            nullable: self.nullable,
            former: Vec::new(),
            fill: None,
        }
    }

    /// Whether `wider` holds every value of this column, and its nulls.
    fn widens(&self, wider: &Self) -> bool {
        self.kind.widens(&wider.kind) && (wider.nullable || !self.nullable)
    }

    /// This column with the [`join`](ColumnType::join) of both types. Without `other` it may be null.
    fn join(&self, other: Option<&Self>) -> Self {
        Self {
            kind: other.map_or_else(|| self.kind.clone(), |other| self.kind.join(&other.kind)),
            nullable: self.nullable || other.is_none_or(|other| other.nullable),
            ..self.clone()
        }
    }
}

/// Where `columns` has the one called `name`. It looks at `position` first, since columns seldom
/// move, and since the fields of a struct may share a name.
pub(super) fn find(columns: &[Column], name: &str, position: usize) -> Option<usize> {
    match columns.get(position) {
        Some(column) if column.name == name => Some(position),
        _ => columns.iter().position(|column| column.name == name),
    }
}

/// Each of `columns`, with the one of its name among `others`.
pub(super) fn pairs<'a>(
    columns: &'a [Column],
    others: &'a [Column],
) -> impl Iterator<Item = (&'a Column, Option<&'a Column>)> {
    let other = |at, column: &Column| find(others, &column.name, at).map(|at| &others[at]);
    columns.iter().enumerate().map(move |(at, column)| (column, other(at, column)))
}

const UNITS: [(Unit, TimeUnit); 4] = [
    (Unit::Second, TimeUnit::Second),
    (Unit::Milli, TimeUnit::Millisecond),
    (Unit::Micro, TimeUnit::Microsecond),
    (Unit::Nano, TimeUnit::Nanosecond),
];

impl ColumnType {
    /// The type that holds the values of `data_type`, whatever their layout in memory.
    pub fn new(data_type: &DataType, depth: usize) -> Result<Self> {
        use DataType as D;
        if depth > MAX_DEPTH {
            return Err(err!(TypeMismatch, "lists and structs can nest at most {MAX_DEPTH} deep"));
        }
        let bits = data_type.primitive_width().unwrap_or(0).saturating_mul(8) as u8;
        let unit =
            |of: &TimeUnit| UNITS.iter().find(|(_, arrow)| arrow == of).map_or(Unit::Nano, |u| u.0);
        Ok(match data_type {
            D::Boolean => Self::Bool,
            _ if data_type.is_signed_integer() => Self::Int(bits),
            _ if data_type.is_unsigned_integer() => Self::Uint(bits),
            _ if data_type.is_floating() => Self::Float(bits.max(32)),
            &(D::Decimal32(precision, scale)
            | D::Decimal64(precision, scale)
            | D::Decimal128(precision, scale))
                if scale >= 0 =>
            {
                Self::Decimal { precision, scale }
            }
            &D::Decimal256(precision, scale) if scale >= 0 => {
                Self::WideDecimal { precision, scale }
            }
            D::Date32 => Self::Date,
            D::Date64 => Self::Timestamp { unit: Unit::Milli, utc: false },
            D::Time32(of) | D::Time64(of) => Self::Time(unit(of)),
            D::Duration(of) => Self::Duration(unit(of)),
            D::Timestamp(of, zone) => Self::Timestamp { unit: unit(of), utc: zone.is_some() },
            D::Utf8 | D::LargeUtf8 | D::Utf8View | D::Null => Self::Text,
            D::Binary | D::LargeBinary | D::BinaryView | D::FixedSizeBinary(_) => Self::Binary,
            D::Dictionary(_, values) => Self::new(values, depth + 1)?,
            D::List(item) | D::LargeList(item) | D::FixedSizeList(item, _) => {
                Self::List(Box::new(Column {
                    name: "item".into(),
                    ..Column::new(item, depth + 1)?
                }))
            }
            D::Struct(fields) if !fields.is_empty() => Self::Struct(
                fields.iter().map(|field| Column::new(field, depth + 1)).collect::<Result<_>>()?,
            ),
            _ => {
                return Err(err!(
                    TypeMismatch,
                    "a shard cannot hold {data_type}: convert it to text, bytes, a list or a struct"
                ));
            }
        })
    }

    pub fn data_type(&self) -> DataType {
        use DataType as D;
        let arrow = |unit: &Unit| UNITS[*unit as usize].1;
        match self {
            Self::Bool => D::Boolean,
            Self::Int(8) => D::Int8,
            Self::Int(16) => D::Int16,
            Self::Int(32) => D::Int32,
            Self::Int(_) => D::Int64,
            Self::Uint(8) => D::UInt8,
            Self::Uint(16) => D::UInt16,
            Self::Uint(32) => D::UInt32,
            Self::Uint(_) => D::UInt64,
            Self::Float(32) => D::Float32,
            Self::Float(_) => D::Float64,
            Self::Decimal { precision, scale } => D::Decimal128(*precision, *scale),
            Self::WideDecimal { precision, scale } => D::Decimal256(*precision, *scale),
            Self::Date => D::Date32,
            Self::Time(unit @ (Unit::Second | Unit::Milli)) => D::Time32(arrow(unit)),
            Self::Time(unit) => D::Time64(arrow(unit)),
            Self::Duration(unit) => D::Duration(arrow(unit)),
            Self::Timestamp { unit, utc } => {
                D::Timestamp(arrow(unit), utc.then(|| "+00:00".into()))
            }
            Self::Text | Self::Json => D::Utf8,
            Self::Binary => D::Binary,
            Self::List(item) => D::List(Arc::new(item.field())),
            Self::Struct(columns) => D::Struct(columns.iter().map(Column::field).collect()),
        }
    }

    /// How many digits an exact number can have before and after its point.
    fn digits(&self) -> Option<(i32, i32)> {
        let whole = |bits: u8| (f64::from(bits) * std::f64::consts::LOG10_2).ceil() as i32;
        match *self {
            Self::Int(bits) => Some((whole(bits - 1), 0)),
            Self::Uint(bits) => Some((whole(bits), 0)),
            Self::Decimal { precision, scale } | Self::WideDecimal { precision, scale } => {
                Some((i32::from(precision) - i32::from(scale), scale.into()))
            }
            _ => None,
        }
    }

    /// Whether `wider` holds the values of this scalar type, in the same order. A finer timestamp
    /// holds only those within its years: see [`Column::may_refuse_former`].
    pub fn widens_in_order(&self, wider: &Self) -> bool {
        match (self, wider) {
            _ if self == wider => true,
            (Self::Int(a), Self::Int(b))
            | (Self::Uint(a), Self::Uint(b) | Self::Int(b))
            | (Self::Int(a) | Self::Uint(a) | Self::Float(a), Self::Float(b)) => a < b,
            (_, Self::Decimal { .. } | Self::WideDecimal { .. }) => {
                self.digits().zip(wider.digits()).is_some_and(|(a, b)| a.0 <= b.0 && a.1 <= b.1)
            }
            // Nanoseconds reach only from 1677 to 2262, so nothing widens to them.
            (Self::Date, Self::Timestamp { unit, utc: false }) => *unit < Unit::Nano,
            (Self::Timestamp { unit: a, utc }, Self::Timestamp { unit: b, utc: same }) => {
                utc == same && a < b && *b < Unit::Nano
            }
            (Self::Json, Self::Text) => true,
            _ => false,
        }
    }

    /// The narrowest type that both widen to. Where there is none, `other`.
    pub fn join(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::List(own), Self::List(other)) => Self::List(Box::new(own.join(Some(other)))),
            (Self::Struct(own), Self::Struct(others)) => {
                let added = pairs(others, own).filter(|(_, known)| known.is_none());
                let all = pairs(own, others).chain(added);
                Self::Struct(all.map(|(field, other)| field.join(other)).collect())
            }
            _ => self.join_scalars(other),
        }
    }

    fn join_scalars(&self, other: &Self) -> Self {
        let decimal = self.digits().zip(other.digits()).map(|(a, b)| {
            let (precision, scale) =
                ((a.0.max(b.0) + a.1.max(b.1)).min(255) as u8, a.1.max(b.1) as i8);
            let wide = |kind: &Self| matches!(kind, Self::WideDecimal { .. });
            match precision {
                ..=38 => Self::Decimal { precision, scale },
                39..=76 if wide(self) || wide(other) => Self::WideDecimal { precision, scale },
                _ => Self::Text,
            }
        });
        let mut candidates =
            [self.clone(), other.clone()].into_iter().chain(decimal).chain([Self::Text]);
        candidates
            .find(|wider| self.widens(wider) && other.widens(wider))
            .unwrap_or_else(|| other.clone())
    }

    /// Whether `wider` holds every value of this type, perhaps spelled out as text.
    pub fn widens(&self, wider: &Self) -> bool {
        match (self, wider) {
            (Self::List(own), Self::List(wider)) => own.widens(wider),
            (Self::Struct(own), Self::Struct(wider)) => {
                pairs(own, wider).all(|(own, wider)| wider.is_some_and(|wider| own.widens(wider)))
                    && pairs(wider, own).all(|(wider, own)| own.is_some() || wider.nullable)
            }
            (Self::List(_) | Self::Struct(_), _) => false,
            _ => self.widens_in_order(wider) || (*self != Self::Binary && *wider == Self::Text),
        }
    }
}
