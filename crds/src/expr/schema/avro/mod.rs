//! The types of an Avro schema.
//!
//! Registries hold whatever Java's parser accepts, which is more than apache-avro's does. So Weir
//! reads a schema itself, and gives that library only what it needs for the binary encoding.

mod encoding;
mod parser;

use std::{collections::BTreeMap, ops::Index};

pub(super) use self::{encoding::check_reads, parser::root_name};

/// The place of a type in its [`Types`].
pub type TypeId = usize;

/// All types of a schema and of the schemas that it refers to.
#[derive(Debug, PartialEq)]
pub struct Types {
    all: Vec<Type>,
    /// The schema's own type.
    pub root: TypeId,
}

/// One type.
#[derive(Debug, PartialEq)]
pub struct Type {
    /// The full name of a record, an enum or a fixed.
    pub name: Option<String>,
    /// How it is encoded.
    pub kind: Kind,
    /// What it means. As in Java, a logical type that is unknown or invalid is ignored.
    pub logical: Option<Logical>,
}

/// The types of Avro's specification.
#[derive(Debug, PartialEq)]
#[expect(missing_docs, reason = "the specification defines them")]
pub enum Kind {
    Null,
    Boolean,
    Int,
    Long,
    Float,
    Double,
    Bytes,
    String,
    Fixed(usize),
    Enum { symbols: Vec<String>, default: Option<String> },
    Array(TypeId),
    Map(TypeId),
    Union(Vec<TypeId>),
    Record(Record),
}

/// The fields of a record.
#[derive(Debug, PartialEq)]
pub struct Record {
    /// In the order of their encoding.
    pub fields: Vec<Field>,
    positions: BTreeMap<String, usize>,
}

/// One field of a record.
#[derive(Debug, PartialEq)]
pub struct Field {
    /// Its name.
    pub name: String,
    /// Its type.
    pub type_id: TypeId,
    /// Its default, which may not fit its type.
    pub default: Option<serde_json::Value>,
    aliases: Vec<String>,
}

/// The logical types of Avro's specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "the specification defines them")]
#[non_exhaustive]
pub enum Logical {
    Decimal {
        precision: u32,
        scale: u32,
    },
    BigDecimal,
    Uuid,
    Date,
    /// Each of these three has the number of digits after the second: 3, 6 or 9.
    Time(u8),
    Timestamp(u8),
    LocalTimestamp(u8),
    Duration,
}

impl Types {
    /// Every type, with its id.
    pub fn iter(&self) -> impl Iterator<Item = (TypeId, &Type)> {
        self.all.iter().enumerate()
    }
}

impl Index<TypeId> for Types {
    type Output = Type;

    fn index(&self, id: TypeId) -> &Type {
        &self.all[id]
    }
}

impl Record {
    /// The field `name`.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.get(*self.positions.get(name)?)
    }
}

impl Type {
    /// What Avro's JSON encoding calls it as a member of a union.
    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or(match self.kind {
            Kind::Null => "null",
            Kind::Boolean => "boolean",
            Kind::Int => "int",
            Kind::Long => "long",
            Kind::Float => "float",
            Kind::Double => "double",
            Kind::Bytes => "bytes",
            Kind::String => "string",
            Kind::Fixed(_) => "fixed",
            Kind::Enum { .. } => "enum",
            Kind::Array(_) => "array",
            Kind::Map(_) => "map",
            Kind::Union(_) => "union",
            Kind::Record(_) => "record",
        })
    }
}
