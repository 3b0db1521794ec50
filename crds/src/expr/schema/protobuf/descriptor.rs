//! Checks a file's descriptor, and drops what does not affect the encoding.
//!
//! prost-reflect expects a descriptor that `protoc` has checked, and panics on some others. Custom
//! options are dropped because they are often defined in files that a registry gives to nobody.

use std::collections::BTreeSet;

use prost_reflect::prost_types::{
    DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, FileDescriptorProto,
    UninterpretedOption,
    field_descriptor_proto::{Label, Type},
};

use crate::expr::schema::MAX_NAME_BYTES;

const MAX_NESTING: usize = 32;
const MAX_IDENTIFIER_BYTES: usize = 256;
const MAX_FIELD_NUMBER: i32 = (1 << 29) - 1;

pub(super) fn prepare(file: &mut FileDescriptorProto) -> Result<(), String> {
    (file.options, file.source_code_info) = (None, None);
    file.service.clear();
    file.weak_dependency.clear();
    file.syntax.take_if(|syntax| syntax.is_empty());
    if !matches!(file.syntax.as_deref(), None | Some("proto2" | "proto3")) {
        return Err("its syntax must be proto2 or proto3".to_owned());
    }
    if !file.public_dependency.iter().all(|index| is_index(*index, file.dependency.len())) {
        return Err("a public import is not among its imports".to_owned());
    }
    let mut package = file.package().split('.').filter(|_| !file.package().is_empty());
    let scope = package.try_fold(0, within)?;
    file.extension.iter_mut().try_for_each(|one| field(one, scope, 0))?;
    file.enum_type.iter_mut().try_for_each(|one| symbols(one, scope))?;
    file.message_type.iter_mut().try_for_each(|one| message(one, scope, 0))
}

/// Checks `name`, and returns the length of its full name. `scope` is that of the enclosing one.
fn within(scope: usize, name: &str) -> Result<usize, String> {
    if name.len() > MAX_IDENTIFIER_BYTES || scope + name.len() >= MAX_NAME_BYTES {
        return Err("a name is too long".to_owned());
    }
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(format!("{name:?} is not a name"));
    }
    Ok(scope + name.len() + 1)
}

fn is_index(index: i32, length: usize) -> bool {
    usize::try_from(index).is_ok_and(|index| index < length)
}

fn message(own: &mut DescriptorProto, scope: usize, depth: usize) -> Result<(), String> {
    let scope = within(scope, own.name())?;
    if depth > MAX_NESTING {
        return Err(format!("its messages nest more than {MAX_NESTING} levels deep"));
    }
    if own.field.iter().map(|it| it.number).collect::<BTreeSet<_>>().len() < own.field.len() {
        return Err(format!("two fields of {} have the same number", own.name()));
    }
    if let Some(options) = &mut own.options {
        options.uninterpreted_option.clear();
        if options.map_entry() && !is_map_entry(&own.field) {
            return Err(format!("{} is not a map's entry", own.name()));
        }
    }
    own.field.iter_mut().try_for_each(|one| field(one, scope, own.oneof_decl.len()))?;
    own.extension.iter_mut().try_for_each(|one| field(one, scope, 0))?;
    for oneof in &mut own.oneof_decl {
        within(scope, oneof.name())?;
        oneof.options = None;
    }
    own.extension_range.iter_mut().for_each(|range| range.options = None);
    own.enum_type.iter_mut().try_for_each(|one| symbols(one, scope))?;
    own.nested_type.iter_mut().try_for_each(|one| message(one, scope, depth + 1))
}

fn is_map_entry(fields: &[FieldDescriptorProto]) -> bool {
    let [key, value] = fields else { return false };
    let is_key = key.type_name.is_none()
        && !matches!(
            key.r#type(),
            Type::Double | Type::Float | Type::Bytes | Type::Message | Type::Group | Type::Enum
        );
    is_key
        && (key.number(), value.number()) == (1, 2)
        && fields.iter().all(|it| it.label() == Label::Optional && it.oneof_index.is_none())
}

fn field(own: &mut FieldDescriptorProto, scope: usize, oneofs: usize) -> Result<(), String> {
    within(scope, own.name())?;
    if !(1..=MAX_FIELD_NUMBER).contains(&own.number())
        || own.oneof_index.is_some_and(|index| !is_index(index, oneofs))
    {
        return Err(format!("the field {} has a wrong number or oneof", own.name()));
    }
    if let Some(options) = &mut own.options {
        keep_only(&mut options.uninterpreted_option, "packed");
    }
    Ok(())
}

fn symbols(own: &mut EnumDescriptorProto, scope: usize) -> Result<(), String> {
    within(scope, own.name())?;
    if own.value.is_empty() {
        return Err(format!("the enum {} has no values", own.name()));
    }
    if let Some(options) = &mut own.options {
        keep_only(&mut options.uninterpreted_option, "allow_alias");
    }
    for value in &mut own.value {
        within(scope, value.name())?;
        value.options = None;
    }
    Ok(())
}

fn keep_only(options: &mut Vec<UninterpretedOption>, name: &str) {
    options
        .retain(|it| matches!(&it.name[..], [one] if !one.is_extension && one.name_part == name));
}
