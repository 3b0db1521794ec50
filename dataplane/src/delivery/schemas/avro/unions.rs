//! Decides which members of a union are delivered wrapped in their names.
//!
//! A bare value is easier to read, and released consumers expect it. So a member is wrapped only if
//! its values could be taken for those of another.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde_json::Value as Json;
use weir_crds::expr::schema::avro::{Kind, Logical, Record, Type, TypeId, Types};

use super::Style;

/// How many pairs of types are compared for one member. After that they count as alike.
const MAX_COMPARISONS: usize = 10_000;
/// How many levels of records are compared. Below that they count as alike.
const MAX_DEPTH: usize = 8;

/// The answers so far, by union, member and whether logical types are natural.
#[derive(Default)]
pub(super) struct Wrapping(Mutex<HashMap<(TypeId, TypeId, bool), bool>>);

impl Wrapping {
    /// Whether `json`, a value of `member`, must be wrapped.
    pub(super) fn is_needed(
        &self,
        types: &Types,
        (union, member): (TypeId, TypeId),
        json: &Json,
        style: Style,
    ) -> bool {
        let Kind::Union(members) = &types[union].kind else { return false };
        if json.is_null() || style.is_avro_json {
            return !json.is_null();
        }
        let others =
            || members.iter().filter(|id| **id != member && types[**id].kind != Kind::Null);
        if others().next().is_none() {
            return false;
        }
        let only_key = json.as_object().filter(|it| it.len() == 1).and_then(|it| it.keys().next());
        if style.is_natural
            && only_key.is_some_and(|key| others().any(|id| types[*id].label() == key))
        {
            return true;
        }
        *self.0.lock().entry((union, member, style.is_natural)).or_insert_with(|| {
            let mut comparison = Comparison { types, style, left: MAX_COMPARISONS };
            let (own, is_number) = (&types[member], shape(&types[member], style) == Shape::Number);
            others().any(|other| {
                let both_named = own.name.is_some() && types[*other].name.is_some();
                (both_named || (style.is_natural && !is_number))
                    && (comparison.may_fit(member, *other, 0)
                        || comparison.may_fit(*other, member, 0))
            })
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Null,
    Boolean,
    Number,
    Text,
    List,
    Object,
}

/// The JSON type in which values are delivered.
fn shape(own: &Type, style: Style) -> Shape {
    match (own.logical.filter(|_| style.is_natural), &own.kind) {
        (Some(Logical::Duration), _) | (None, Kind::Map(_) | Kind::Record(_) | Kind::Union(_)) => {
            Shape::Object
        }
        (None, Kind::Null) => Shape::Null,
        (None, Kind::Boolean) => Shape::Boolean,
        (None, Kind::Int | Kind::Long | Kind::Float | Kind::Double) => Shape::Number,
        (None, Kind::Array(_)) => Shape::List,
        _ => Shape::Text,
    }
}

struct Comparison<'a> {
    types: &'a Types,
    style: Style,
    left: usize,
}

impl Comparison<'_> {
    /// Whether some value of `own`, as it is delivered, might be taken as a value of `other`.
    fn may_fit(&mut self, own: TypeId, other: TypeId, depth: usize) -> bool {
        if own == other || depth > MAX_DEPTH || self.left == 0 {
            return true;
        }
        self.left -= 1;
        let (types, depth) = (self.types, depth + 1);
        let (a, b) = (&types[own], &types[other]);
        let is_raw = !self.style.is_natural || (a.logical.is_none() && b.logical.is_none());
        match (&a.kind, &b.kind) {
            (Kind::Union(members), _) => members.iter().any(|it| self.may_fit(*it, other, depth)),
            (_, Kind::Union(members)) => members.iter().any(|it| self.may_fit(own, *it, depth)),
            (Kind::Record(a), Kind::Record(b)) => self.records(a, b, depth),
            (Kind::Record(record), Kind::Map(values)) => {
                record.fields.iter().all(|field| self.may_fit(field.type_id, *values, depth))
            }
            (Kind::Map(values), Kind::Record(record)) => (record.fields.iter()).all(|field| {
                field.default.is_some() || self.may_fit(*values, field.type_id, depth)
            }),
            (Kind::Enum { symbols: a, .. }, Kind::Enum { symbols: b, .. }) => {
                a.len() * b.len() > MAX_COMPARISONS || a.iter().any(|symbol| b.contains(symbol))
            }
            (Kind::Fixed(a), Kind::Fixed(b)) if is_raw => a == b,
            // Such as a timestamp, which is also sent as a number.
            (_, Kind::Int | Kind::Long) if shape(a, self.style) == Shape::Number => true,
            _ => shape(a, self.style) == shape(b, self.style),
        }
    }

    /// A delivered record has all of its fields.
    fn records(&mut self, own: &Record, other: &Record, depth: usize) -> bool {
        other.fields.iter().all(|it| it.default.is_some() || own.field(&it.name).is_some())
            && own.fields.iter().all(|field| {
                let theirs = other.field(&field.name);
                theirs.is_some_and(|theirs| self.may_fit(field.type_id, theirs.type_id, depth))
            })
    }
}
