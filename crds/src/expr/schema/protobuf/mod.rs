//! Compiles Protobuf schemas. A registry holds one as a `.proto` file, or as its descriptor in base64.

mod built_in;
mod descriptor;

use std::collections::BTreeSet;

use base64::{Engine, engine::general_purpose::STANDARD};
use prost_reflect::{
    DescriptorPool, FieldDescriptor, FileDescriptor, Kind, prost::Message,
    prost_types::FileDescriptorProto,
};

use super::Import;

/// The name of the schema's own file. No import can have it.
const OWN_FILE: &str = "(schema)";
/// For a schema with its imports.
const MAX_BYTES: usize = 1 << 20;

pub(super) fn compile(text: &str, imports: &[Import]) -> Result<FileDescriptor, String> {
    if text.len() + imports.iter().map(|import| import.text.len()).sum::<usize>() > MAX_BYTES {
        return Err(format!("with its references it has more than {MAX_BYTES} bytes; shorten it"));
    }
    let mut linker = Linker { pool: DescriptorPool::global(), imports, open: BTreeSet::new() };
    linker.add(OWN_FILE, text)?;
    linker.pool.get_file_by_name(OWN_FILE).ok_or_else(|| invalid("it has no file"))
}

/// The full name of the first message. The imports need not be there.
pub(super) fn first_message(text: &str) -> Result<Option<String>, String> {
    let file = parse(OWN_FILE, text)?;
    let name =
        file.message_type.first().map(|first| format!("{}.{}", file.package(), first.name()));
    Ok(name.map(|name| name.trim_start_matches('.').to_owned()))
}

fn invalid(cause: impl std::fmt::Display) -> String {
    format!("it is not a valid Protobuf schema: {cause}")
}

struct Linker<'a> {
    /// It starts with the files of `google/protobuf`.
    pool: DescriptorPool,
    imports: &'a [Import],
    /// The files whose imports are being added.
    open: BTreeSet<String>,
}

impl Linker<'_> {
    fn add(&mut self, name: &str, text: &str) -> Result<(), String> {
        if !self.open.insert(name.to_owned()) {
            return Err(invalid(format!("{name} imports itself, directly or not; break the loop")));
        }
        let file = parse(name, text)?;
        for path in &file.dependency {
            if self.pool.get_file_by_name(path).is_some() {
                continue;
            }
            let import = self.imports.iter().find(|import| import.name == *path);
            let text = import.map(|import| import.text.clone()).or_else(|| built_in::file(path));
            let missing = || format!("it imports {path}; add a reference with that name");
            self.add(path, &text.ok_or_else(missing)?)?;
        }
        self.open.remove(name);
        self.pool.add_file_descriptor_proto(file).map_err(invalid)
    }
}

fn parse(name: &str, text: &str) -> Result<FileDescriptorProto, String> {
    let mut file = match STANDARD.decode(text.trim()) {
        Ok(bytes) if !bytes.is_empty() => FileDescriptorProto::decode(&*bytes).map_err(invalid)?,
        _ => protox_parse::parse(name, text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = before.map(|before| format!(", in line {}", before.split('\n').count()));
            invalid(format!("{error}{}", line.unwrap_or_default()))
        })?,
    };
    file.name = Some(name.to_owned());
    descriptor::prepare(&mut file).map(|()| file).map_err(invalid)
}

/// Fails if a message is gone, or if a field's number now has a type with another encoding.
pub(super) fn check_reads(reader: &FileDescriptor, writer: &FileDescriptor) -> Result<(), String> {
    let own = writer.parent_pool().all_messages().filter(|it| it.parent_file() == *writer);
    for old in own.filter(|message| !message.is_map_entry()) {
        let name = old.full_name();
        let new = reader.parent_pool().get_message_by_name(name);
        let new = new.ok_or_else(|| format!("it lacks the message {name}"))?;
        for field in old.fields() {
            if new.get_field(field.number()).is_some_and(|it| encoding(&it) != encoding(&field)) {
                return Err(format!("the field {} has another type", field.full_name()));
            }
        }
    }
    Ok(())
}

/// Equal for the types that can read each other's values.
fn encoding(field: &FieldDescriptor) -> String {
    match field.kind() {
        Kind::Int32 | Kind::Int64 | Kind::Uint32 | Kind::Uint64 | Kind::Bool | Kind::Enum(_) => {
            "int"
        }
        Kind::Sint32 | Kind::Sint64 => "sint",
        Kind::Fixed32 | Kind::Sfixed32 => "fixed32",
        Kind::Fixed64 | Kind::Sfixed64 => "fixed64",
        Kind::String | Kind::Bytes => "bytes",
        Kind::Float => "float",
        Kind::Double => "double",
        Kind::Message(entry) if entry.is_map_entry() => "map",
        Kind::Message(message) => return format!(".{}", message.full_name()),
    }
    .to_owned()
}
