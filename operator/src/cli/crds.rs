//! `weir crds`: prints the custom resource definitions.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use weir_crds::resources::definitions;

use super::print;

pub(super) fn run() -> anyhow::Result<()> {
    let documents = definitions().iter().map(yaml).collect::<Result<Vec<_>, _>>()?;
    Ok(print(documents.join("---\n").trim_end())?)
}

fn yaml(definition: &CustomResourceDefinition) -> anyhow::Result<String> {
    Ok(serde_saphyr::to_string(definition)?)
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use super::*;

    /// Compares a generated file with the committed one, or writes it if asked to.
    fn assert_current(path: &str, generated: &str) {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
        if std::env::var_os("WEIR_REGENERATE").is_some() {
            fs::write(&file, generated).unwrap();
        }
        assert!(
            fs::read_to_string(file).is_ok_and(|committed| committed == generated),
            "{path} is stale; run: WEIR_REGENERATE=1 cargo test --bin weir generated"
        );
    }

    #[test]
    fn the_generated_manifests_are_current() {
        for definition in definitions() {
            // The chart has copies, since Flux drops symbolic links.
            for folder in ["crds/manifests", "charts/weir/definitions"] {
                let path = format!("{folder}/{}.yaml", definition.spec.names.plural);
                assert_current(&path, &yaml(&definition).unwrap());
            }
        }
    }

    #[test]
    fn the_generated_reference_is_current() {
        assert_current("docs/resources.md", &crate::cli::reference::page(&definitions()));
    }

    #[test]
    fn the_yaml_reads_back_as_the_same_definition() {
        for definition in definitions() {
            let text = yaml(&definition).unwrap();
            let read: serde_json::Value = serde_saphyr::from_str(&text).unwrap();
            assert_eq!(
                serde_json::from_value::<CustomResourceDefinition>(read).unwrap(),
                definition
            );
        }
    }
}
