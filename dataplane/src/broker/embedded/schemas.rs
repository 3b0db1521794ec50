//! The embedded log's Avro schema registry.

use redb::{ReadableTable, WriteTransaction};

use super::{Log, LogError, store::SCHEMAS};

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

    pub(crate) async fn schema(&self, id: u32) -> Result<Option<String>, LogError> {
        let query = move |read: &redb::ReadTransaction| {
            Ok(read.open_table(SCHEMAS)?.get(id)?.map(|entry| entry.value().1.to_owned()))
        };
        self.read(query).await
    }
}
