//! Reads another product's configuration file, with the same limits as a manifest.

use std::path::Path;

use anyhow::{anyhow, bail};
use serde_json::Value;

use super::{FileLimits, Node, Sources, yaml};

/// One JSON or YAML document.
pub(crate) struct ProductConfig {
    pub(crate) name: String,
    pub(crate) content: Value,
    /// `None` for the rare JSON that is not also valid YAML.
    lines: Option<Node>,
}

impl ProductConfig {
    /// Reads the file at `path`, or standard input for `-`. It blocks.
    pub(crate) fn read(path: &Path, limits: FileLimits) -> anyhow::Result<Self> {
        let file =
            Sources::new(&[path.to_owned()], limits).read().next().filter(|_| !path.is_dir());
        let file = file.ok_or_else(|| anyhow!("{} is a folder; name a file", path.display()))?;
        let (name, text) = file
            .map(|file| (file.name, file.text))
            .map_err(|fault| anyhow!(fault.to_string().replacen(" error:", "", 1)))?;
        let mut documents = yaml::documents(&text, limits.max_alias_values).into_iter();
        let document = documents.next();
        if let Some(Ok(second)) = documents.next() {
            bail!(
                "{name}:{}: a second document begins; keep one configuration a file",
                second.line
            );
        }
        let content = match &document {
            _ if text.trim_start().starts_with('{') => {
                serde_json::from_str(&text).map_err(|error| {
                    anyhow!(
                        "{name}: this is not JSON: {error}; take any comments out, and if it \
                         is a template, render it first"
                    )
                })?
            }
            Some(Ok(node)) => node.to_json(),
            Some(Err(error)) => {
                bail!("{name}:{}: this is neither JSON nor YAML: {}", error.line, error.message)
            }
            None => bail!("{name} is empty"),
        };
        Ok(Self { name, content, lines: document.and_then(Result::ok) })
    }

    /// The line of a field such as `endpoints[0].timeout`.
    pub(crate) fn line_of(&self, field: &str) -> usize {
        self.lines.as_ref().map_or(1, |node| node.line_of(field))
    }
}
