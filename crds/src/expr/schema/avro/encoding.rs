//! Gives a schema to apache-avro, which encodes values and compares versions.

use std::collections::{BTreeMap, BTreeSet};

use apache_avro::{
    Schema,
    schema::{
        ArraySchema, EnumSchema, FixedSchema, MapSchema, Name, RecordField, RecordSchema,
        ResolvedSchema, UnionSchema,
    },
    schema_compatibility::{Compatibility, SchemaCompatibility},
};

use super::{Kind, Record, TypeId, Types};

/// As deep as one JSON document can be. References could make a schema deeper than the stack.
const MAX_DEPTH: usize = 128;

impl Types {
    /// The same schema without logical types, and with type names that the library accepts.
    pub(in crate::expr::schema) fn for_encoding(&self) -> Result<Schema, String> {
        let has_namespaces = self.all.iter().any(|one| one.label().contains('.'));
        let mut builder = Builder { types: self, defined: BTreeSet::new(), has_namespaces };
        let schema = builder.build(self.root, 0)?;
        ResolvedSchema::new(&schema).map_err(invalid)?;
        Ok(schema)
    }
}

fn invalid(error: impl std::fmt::Display) -> String {
    format!("it is not a valid Avro schema: {error}")
}

struct Builder<'a> {
    types: &'a Types,
    defined: BTreeSet<TypeId>,
    has_namespaces: bool,
}

impl Builder<'_> {
    fn build(&mut self, id: TypeId, depth: usize) -> Result<Schema, String> {
        if depth > MAX_DEPTH {
            return Err(format!("its types nest more than {MAX_DEPTH} levels deep; flatten it"));
        }
        let own = &self.types[id];
        if own.name.is_some() && !self.defined.insert(id) {
            return Ok(Schema::Ref { name: self.name(id)? });
        }
        let (attributes, depth) = (BTreeMap::new(), depth + 1);
        Ok(match &own.kind {
            Kind::Null => Schema::Null,
            Kind::Boolean => Schema::Boolean,
            Kind::Int => Schema::Int,
            Kind::Long => Schema::Long,
            Kind::Float => Schema::Float,
            Kind::Double => Schema::Double,
            Kind::Bytes => Schema::Bytes,
            Kind::String => Schema::String,
            Kind::Fixed(size) => {
                Schema::Fixed(FixedSchema::builder().name(self.name(id)?).size(*size).build())
            }
            Kind::Enum { symbols, default } => {
                let builder = EnumSchema::builder().name(self.name(id)?).symbols(symbols.clone());
                Schema::Enum(builder.maybe_default(default.clone()).build())
            }
            Kind::Array(items) => {
                Schema::Array(ArraySchema { items: self.build(*items, depth)?.into(), attributes })
            }
            Kind::Map(values) => {
                Schema::Map(MapSchema { types: self.build(*values, depth)?.into(), attributes })
            }
            Kind::Union(members) => {
                let members = members.iter().map(|member| self.build(*member, depth));
                Schema::Union(
                    UnionSchema::new(members.collect::<Result<_, _>>()?).map_err(invalid)?,
                )
            }
            Kind::Record(record) => self.record(id, record, depth)?,
        })
    }

    fn record(&mut self, id: TypeId, record: &Record, depth: usize) -> Result<Schema, String> {
        let mut fields = Vec::new();
        for field in &record.fields {
            let schema = self.build(field.type_id, depth)?;
            let built = RecordField::builder().name(&field.name).aliases(field.aliases.clone());
            fields.push(built.maybe_default(field.default.clone()).schema(schema).build());
        }
        Ok(Schema::Record(RecordSchema::builder().name(self.name(id)?).fields(fields).build()))
    }

    fn name(&self, id: TypeId) -> Result<Name, String> {
        let mut parts: Vec<_> = self.types[id].label().split('.').map(escaped).collect();
        // The library would take a name with no namespace to be in the one around it.
        if parts.len() == 1 && self.has_namespaces {
            parts.insert(0, escaped(""));
        }
        Name::new(parts.join(".")).map_err(invalid)
    }
}

/// One part of a name, in the characters that the specification allows.
fn escaped(part: &str) -> String {
    let escape = |(at, c): (usize, char)| {
        let is_allowed = c.is_ascii_alphabetic() || c == '_' || (at > 0 && c.is_ascii_digit());
        if is_allowed { c.to_string() } else { format!("_x{:x}_", u32::from(c)) }
    };
    if part.is_empty() { "_x_".to_owned() } else { part.char_indices().map(escape).collect() }
}

pub(in crate::expr::schema) fn check_reads(reader: &Schema, writer: &Schema) -> Result<(), String> {
    match SchemaCompatibility::can_read(writer, reader) {
        Ok(Compatibility::Full) => Ok(()),
        Ok(Compatibility::Partial) => Err("it lacks a symbol or a member of a union".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}
