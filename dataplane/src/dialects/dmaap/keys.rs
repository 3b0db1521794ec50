//! DMaaP's calls that manage API keys.

use axum::{body::Body, response::Response};
use serde::Deserialize;
use serde_json::{Value, json};
use weir_crds::{
    config::sidecar::Change,
    resources::{KeyOrigin, Properties},
};

use super::{
    Call, HandlerResult,
    failure::{Failure, Step},
    json, sentence,
};
use crate::{
    dialects::topic_directory::TopicDirectory,
    runtime::error::{ErrorKind, Result},
};

const KEY_ID_LENGTH: usize = 16;

/// The metadata that a caller gives its key.
#[derive(Deserialize)]
struct Aux {
    email: Option<String>,
    description: Option<String>,
}

impl Aux {
    /// `properties`, with the fields that are set here replacing theirs.
    fn over(self, mut properties: Properties) -> Properties {
        let given = [("email", self.email), ("description", self.description)];
        properties.extend(given.into_iter().filter_map(|(name, text)| Some((name.into(), text?))));
        properties
    }
}

fn find<'a>(directory: &'a TopicDirectory, key_id: &str) -> Result<&'a KeyOrigin, Failure> {
    let missing = || {
        ErrorKind::NotFound
            .because(format!("no API key {key_id:?} was created through this endpoint"))
    };
    Ok(directory.catalog.key(key_id).ok_or_else(|| Step::KEYS.failed(missing()))?.1)
}

fn describe(key: &KeyOrigin) -> Value {
    let property = |name| key.properties.get(name).map_or("", String::as_str);
    let aux = json!({"email": property("email"), "description": property("description")});
    json!({"key": key.key_id, "aux": aux})
}

impl Call<'_> {
    pub(super) fn list_keys(&self) -> Response {
        let ids = self.directory().catalog.keys.values().map(|key| &key.key_id);
        json(&json!({"apiKeys": ids.collect::<Vec<_>>()}))
    }

    pub(super) fn show_key(&self, key_id: &str) -> HandlerResult {
        Ok(json(&describe(find(self.directory(), key_id)?)))
    }

    /// This is the only response that contains the secret.
    pub(super) async fn create_key(&self, body: Body) -> HandlerResult {
        let properties = self.json::<Aux>(body).await?.over(Properties::new());
        // The id is public. The operator generates the secret.
        let key_id: String =
            std::iter::repeat_with(fastrand::alphanumeric).take(KEY_ID_LENGTH).collect();
        let after =
            self.change_key(Change::CreateKey { key_id: key_id.clone(), properties }).await?;
        let callers = after.endpoint.exposed.iter().flat_map(|exposed| &exposed.callers);
        let mut keys = callers.filter_map(|credentials| credentials.signature.as_ref());
        let key = keys.find(|key| key.username == key_id).ok_or_else(|| {
            ErrorKind::Unavailable
                .because("the key is stored but not accepted; see its Subscription")
        })?;
        let mut answer = describe(find(&after, &key_id)?);
        answer["secret"] = key.password.expose().into();
        Ok(json(&answer))
    }

    pub(super) async fn update_key(&self, key_id: &str, body: Body) -> HandlerResult {
        let before = find(self.directory(), key_id)?.properties.clone();
        let properties = self.json::<Aux>(body).await?.over(before);
        let after =
            self.change_key(Change::UpdateKey { key_id: key_id.into(), properties }).await?;
        Ok(json(&describe(find(&after, key_id)?)))
    }

    pub(super) async fn delete_key(&self, key_id: &str) -> HandlerResult {
        self.change_key(Change::DeleteKey { key_id: key_id.to_owned() }).await?;
        Ok(sentence(&format!("Api key [{key_id}] deleted successfully.")))
    }

    async fn change_key(&self, change: Change) -> Result<TopicDirectory, Failure> {
        let changed = self.directory().change(&self.context.caller, change).await;
        Ok(self.directory().renew(&*changed.map_err(|denial| Step::KEYS.failed(denial))?)?)
    }
}
