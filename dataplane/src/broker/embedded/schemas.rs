//! The embedded log's schema registry.
//!
//! An Avro schema with no references is stored as its text. Any other is stored as [`PREFIX`] and
//! its JSON in Confluent's API.

use redb::{ReadableTable, WriteTransaction};
use weir_crds::expr::schema::{Definition, Format};

use super::{Log, LogError, store::SCHEMAS};

const PREFIX: &str = "weir1:";

impl Log {
    /// The ids and texts of the schemas under `subject`, oldest first.
    pub async fn schemas(&self, subject: &str) -> Result<Vec<(u32, String)>, LogError> {
        let subject = subject.to_owned();
        let query = self.read(move |read| {
            let mut found = Vec::new();
            for row in read.open_table(SCHEMAS)?.iter()? {
                let (id, entry) = row?;
                if entry.value().0 == subject {
                    found.push((id.value(), entry.value().1.to_owned()));
                }
            }
            Ok(found)
        });
        query.await
    }

    /// Registers `schema` under the next id, as the newest version of `subject`.
    pub async fn add_schema(&self, subject: &str, schema: &str) -> Result<(), LogError> {
        let (subject, schema) = (subject.to_owned(), schema.to_owned());
        let add = move |write: &WriteTransaction| {
            let mut table = write.open_table(SCHEMAS)?;
            let id = table.last()?.map_or(1, |(id, _)| id.value() + 1);
            table.insert(id, (subject.as_str(), schema.as_str()))?;
            Ok(())
        };
        self.write(add).await
    }

    /// As [`Log::add_schema`], for a schema of any language.
    pub async fn add_definition(&self, subject: &str, schema: &Definition) -> Result<(), LogError> {
        self.add_schema(subject, &stored(schema)).await
    }

    pub(crate) async fn definitions(
        &self,
        subject: &str,
    ) -> Result<Vec<(u32, Definition)>, LogError> {
        Ok(self.schemas(subject).await?.iter().map(|(id, text)| (*id, opened(text))).collect())
    }

    pub(crate) async fn definition(&self, id: u32) -> Result<Option<Definition>, LogError> {
        let query = move |read: &redb::ReadTransaction| {
            Ok(read.open_table(SCHEMAS)?.get(id)?.map(|entry| opened(entry.value().1)))
        };
        self.read(query).await
    }
}

fn stored(schema: &Definition) -> String {
    if schema.format == Format::Avro && schema.references.is_empty() {
        return schema.text.clone();
    }
    format!("{PREFIX}{}", serde_json::json!(schema))
}

fn opened(stored: &str) -> Definition {
    let tagged = stored.strip_prefix(PREFIX).and_then(|json| serde_json::from_str(json).ok());
    tagged.unwrap_or_else(|| Definition::new(Format::Avro, stored))
}

#[test]
fn the_stored_form_of_a_schema_is_pinned() {
    for (format, form) in [
        (Format::Avro, "text"),
        (Format::Protobuf, r#"weir1:{"schema":"text","schemaType":"PROTOBUF"}"#),
    ] {
        let schema = Definition::new(format, "text");
        assert_eq!((&*stored(&schema), opened(form)), (form, schema));
    }
}
