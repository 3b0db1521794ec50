//! The objects of one message VPN. Those that matter to messages are passed on to Artemis.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
};

use serde_json::{Value, json};

use super::schema::{Collection, collection};

/// SEMP's `code`, and a description.
pub(super) struct Refusal(pub(super) u16, pub(super) String);

pub(super) const NOT_FOUND: u16 = 6;
const ALREADY_EXISTS: u16 = 10;
pub(super) const BAD_ATTRIBUTE: u16 = 11;
pub(super) const UNSUPPORTED: u16 = 14;
pub(super) const UNPARSABLE: u16 = 27;
const NOT_ALLOWED: u16 = 89;
const MISSING_ATTRIBUTE: u16 = 228;

/// Collections and keys in turn. The parts of a key are joined by a line end.
pub(super) type Path = Vec<String>;

pub(super) struct Model {
    objects: BTreeMap<Path, Value>,
    orders: SocketAddr,
    /// Errors to answer with, each for the next write that mentions its name.
    pub(super) injected_errors: Vec<(String, u16)>,
}

impl Model {
    /// A new VPN, with one more client profile, `messaging`, that allows what Weir needs.
    pub(super) fn new(orders: SocketAddr) -> Self {
        let mut model = Self { objects: BTreeMap::new(), orders, injected_errors: Vec::new() };
        let messaging = json!({
            "clientProfileName": "messaging",
            "allowGuaranteedMsgSendEnabled": true,
            "allowGuaranteedMsgReceiveEnabled": true,
            "allowSharedSubscriptionsEnabled": true,
        });
        for (collection, object) in [
            ("aclProfiles", json!({"aclProfileName": "default"})),
            ("clientProfiles", json!({"clientProfileName": "default"})),
            ("clientProfiles", messaging),
        ] {
            assert!(model.create(&[collection.to_owned()], &object).is_ok());
        }
        model
    }

    pub(super) fn get(&self, path: &[String]) -> Result<Value, Refusal> {
        let missing = || Refusal(NOT_FOUND, format!("Could not find match for {}", path.join("/")));
        let mut object = self.objects.get(path).ok_or_else(missing)?.clone();
        object.as_object_mut().unwrap().remove("password");
        Ok(object)
    }

    /// The collection at `path`, if its parent exists.
    fn collection(&self, path: &[String]) -> Result<&'static Collection, Refusal> {
        let found = collection(path).ok_or(Refusal(UNSUPPORTED, "No such collection".into()))?;
        if path.len() > 1 {
            self.get(&path[..2])?;
        }
        Ok(found)
    }

    /// The objects of a collection, each with its key.
    pub(super) fn list(&self, path: &[String]) -> Result<Vec<(String, Value)>, Refusal> {
        self.collection(path)?;
        let members = self.objects.keys().filter(|key| key[..key.len() - 1] == *path);
        members.map(|key| Ok((key[path.len()].clone(), self.get(key)?))).collect()
    }

    pub(super) fn create(&mut self, path: &[String], body: &Value) -> Result<Value, Refusal> {
        let collection = self.collection(path)?;
        let key = collection.keys.iter().map(|(name, _)| {
            let missing = || Refusal(MISSING_ATTRIBUTE, format!("Missing attribute {name}"));
            body[name].as_str().filter(|key| !key.is_empty()).ok_or_else(missing)
        });
        let path = [path, &[key.collect::<Result<Vec<_>, _>>()?.join("\n")]].concat();
        if self.objects.contains_key(&path) {
            return Err(Refusal(ALREADY_EXISTS, "Object already exists".into()));
        }
        let defaults = collection.fields.iter().map(|(name, rule)| (*name, rule.default()));
        self.store(collection, &path, defaults.collect(), body)
    }

    pub(super) fn patch(&mut self, path: &[String], body: &Value) -> Result<Value, Refusal> {
        let (collection, found) = (self.collection(&path[..path.len() - 1])?, self.get(path)?);
        let moves = |(name, _): &(&str, _)| body.get(name).is_some_and(|key| *key != found[name]);
        if collection.fields.is_empty() || collection.keys.iter().any(moves) {
            return Err(Refusal(UNSUPPORTED, "This cannot be changed".into()));
        }
        self.store(collection, path, self.objects[path].clone(), body)
    }

    fn store(
        &mut self,
        collection: &Collection,
        path: &[String],
        mut object: Value,
        body: &Value,
    ) -> Result<Value, Refusal> {
        for (name, value) in body.as_object().ok_or(Refusal(UNPARSABLE, "Not an object".into()))? {
            let mut rules = collection.keys.iter().chain(collection.fields);
            if !rules.any(|(known, rule)| known == name && rule.admits(value)) {
                return Err(Refusal(BAD_ATTRIBUTE, format!("Problem with attribute {name}")));
            }
            object[name] = value.clone();
        }
        let text = |name: &str| object[name].as_str().unwrap_or_default();
        match &path.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["clientUsernames", user] => {
                self.get(&["aclProfiles", text("aclProfileName")].map(String::from))?;
                self.get(&["clientProfiles", text("clientProfileName")].map(String::from))?;
                let order = if object["enabled"] == true { "user" } else { "unuser" };
                self.order(&[order, user, text("password")]);
            }
            ["queues", queue] => {
                let expires = object["respectTtlEnabled"] == true && object["maxTtl"] != 0;
                let lifetime = expires.then(|| object["maxTtl"].to_string());
                let mut order = vec!["queue", queue, text("accessType")];
                order.extend(lifetime.as_deref());
                self.order(&order);
            }
            ["queues", queue, _, topic] => drop(self.order(&["subscribe", queue, topic])),
            _ => {}
        }
        self.objects.insert(path.to_vec(), object);
        self.get(path)
    }

    pub(super) fn delete(&mut self, path: &[String]) -> Result<(), Refusal> {
        self.get(path)?;
        match &path.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["aclProfiles", name] => {
                let mut users =
                    self.objects.iter().filter(|(path, _)| path[0] == "clientUsernames");
                if users.any(|(_, user)| user["aclProfileName"] == *name) {
                    return Err(Refusal(NOT_ALLOWED, "The profile is in use".into()));
                }
            }
            ["clientUsernames", user] => drop(self.order(&["unuser", user])),
            ["queues", queue] => drop(self.order(&["unqueue", queue])),
            ["queues", queue, _, topic] => drop(self.order(&["unsubscribe", queue, topic])),
            _ => {}
        }
        self.objects.retain(|key, _| !key.starts_with(path));
        Ok(())
    }

    /// How many messages a queue holds.
    pub(super) fn count(&self, queue: &str) -> Result<usize, Refusal> {
        self.get(&["queues", queue].map(String::from))?;
        Ok(self.order(&["count", queue]).trim().parse().unwrap())
    }

    fn order(&self, words: &[&str]) -> String {
        let (mut artemis, mut answer) = (TcpStream::connect(self.orders).unwrap(), String::new());
        writeln!(artemis, "{}", words.join("\t")).unwrap();
        artemis.read_to_string(&mut answer).unwrap();
        answer
    }
}
