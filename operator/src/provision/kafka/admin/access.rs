//! SCRAM users and ACLs. A call for several gives one reply for each, in order.

use std::{
    collections::{BTreeMap, BTreeSet},
    ptr,
};

use rdkafka::bindings::{
    self as sys, rd_kafka_AclOperation_t as Operation,
    rd_kafka_AclPermissionType_t::RD_KAFKA_ACL_PERMISSION_TYPE_ALLOW as ALLOW,
    rd_kafka_ResourcePatternType_t as Pattern, rd_kafka_ResourceType_t as ResourceType,
    rd_kafka_ScramMechanism_t as Scram,
};
use weir_crds::Sensitive;

use super::{
    Reply, Session,
    native::{Native, c_string, check_error, items, string, timed_out},
};

/// Kafka's minimum. More would add nothing, because the passwords are 256 random bits.
const ITERATIONS: i32 = 4096;

/// The hash of a SCRAM credential. A user may have one credential for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mechanism {
    Sha256,
    Sha512,
}

impl Mechanism {
    pub(crate) const ALL: [Self; 2] = [Self::Sha256, Self::Sha512];

    fn native(self) -> Scram {
        match self {
            Self::Sha256 => Scram::RD_KAFKA_SCRAM_MECHANISM_SHA_256,
            Self::Sha512 => Scram::RD_KAFKA_SCRAM_MECHANISM_SHA_512,
        }
    }
}

/// The permissions that Weir grants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Right {
    WriteTopic,
    ReadTopic,
    DescribeTopic,
    ReadGroup,
    /// On every group with this name prefix.
    ReadGroups,
}

impl Right {
    pub(crate) const ALL: [Self; 5] =
        [Self::WriteTopic, Self::ReadTopic, Self::DescribeTopic, Self::ReadGroup, Self::ReadGroups];

    fn pattern(self) -> Pattern {
        match self {
            Self::ReadGroups => Pattern::RD_KAFKA_RESOURCE_PATTERN_PREFIXED,
            _ => Pattern::RD_KAFKA_RESOURCE_PATTERN_LITERAL,
        }
    }

    fn native(self) -> (Operation, ResourceType) {
        let (topic, group) =
            (ResourceType::RD_KAFKA_RESOURCE_TOPIC, ResourceType::RD_KAFKA_RESOURCE_GROUP);
        match self {
            Self::WriteTopic => (Operation::RD_KAFKA_ACL_OPERATION_WRITE, topic),
            Self::ReadTopic => (Operation::RD_KAFKA_ACL_OPERATION_READ, topic),
            Self::DescribeTopic => (Operation::RD_KAFKA_ACL_OPERATION_DESCRIBE, topic),
            Self::ReadGroup | Self::ReadGroups => (Operation::RD_KAFKA_ACL_OPERATION_READ, group),
        }
    }
}

/// An ACL that allows one user, from any host, one right on one name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Acl {
    pub(crate) user: String,
    pub(crate) right: Right,
    pub(crate) name: String,
}

/// The types of resource on which Weir grants rights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    Topic,
    Group,
}

/// A cluster's ACLs, whoever created them.
#[derive(Default)]
pub(crate) struct AclListing {
    /// Those of the form that Weir creates.
    pub(crate) grants: BTreeSet<Acl>,
    /// The names in ACLs of any form, by their resource and whether they are prefixes.
    names: BTreeMap<(Resource, bool), BTreeSet<String>>,
}

impl AclListing {
    /// Whether any ACL, for anybody, applies to the resource `name`.
    pub(crate) fn covers(&self, resource: Resource, name: &str) -> bool {
        self.has(resource, false, name) || self.covers_prefix(resource, name)
    }

    /// Whether one ACL applies to all resources whose names start with `prefix`.
    pub(crate) fn covers_prefix(&self, resource: Resource, prefix: &str) -> bool {
        let mut starts = (1..=prefix.len()).filter_map(|end| prefix.get(..end));
        self.has(resource, false, "*") || starts.any(|start| self.has(resource, true, start))
    }

    fn has(&self, resource: Resource, is_prefix: bool, name: &str) -> bool {
        self.names.get(&(resource, is_prefix)).is_some_and(|names| names.contains(name))
    }
}

impl Session<'_> {
    /// Every SCRAM user, with the credentials that it has.
    pub(crate) fn users(&self) -> Reply<BTreeMap<String, BTreeSet<Mechanism>>> {
        // SAFETY: an empty list asks for all users. The event outlives all that is read from it.
        unsafe {
            let event = self.call(|client, options, queue| {
                sys::rd_kafka_DescribeUserScramCredentials(
                    client,
                    ptr::null_mut(),
                    0,
                    options,
                    queue,
                );
            })?;
            let all = sys::rd_kafka_DescribeUserScramCredentials_result_descriptions;
            let users = items(event.get(), all).filter_map(|user| {
                let count = sys::rd_kafka_UserScramCredentialsDescription_scramcredentialinfo_count;
                let credential = sys::rd_kafka_UserScramCredentialsDescription_scramcredentialinfo;
                let mechanisms = (0..count(user))
                    .map(|at| sys::rd_kafka_ScramCredentialInfo_mechanism(credential(user, at)))
                    .filter_map(|native| Mechanism::ALL.into_iter().find(|m| m.native() == native));
                let name = string(sys::rd_kafka_UserScramCredentialsDescription_user(user))?;
                Some((name, mechanisms.collect()))
            });
            Ok(users.collect())
        }
    }

    /// Sets each user's password, or removes the credential of one that is given none.
    pub(crate) fn set_passwords(
        &self,
        mechanism: Mechanism,
        users: &[(&str, Option<&Sensitive>)],
    ) -> Reply<Vec<Reply>> {
        // SAFETY: the constructors copy their arguments. Without a salt, librdkafka draws one.
        let edits = users.iter().map(|(user, password)| unsafe {
            let user = c_string(user)?;
            let edit = match password.map(Sensitive::expose) {
                Some(password) => sys::rd_kafka_UserScramCredentialUpsertion_new(
                    user.as_ptr(),
                    mechanism.native(),
                    ITERATIONS,
                    password.as_ptr(),
                    password.len(),
                    ptr::null(),
                    0,
                ),
                None => {
                    sys::rd_kafka_UserScramCredentialDeletion_new(user.as_ptr(), mechanism.native())
                }
            };
            Native::new(edit, sys::rd_kafka_UserScramCredentialAlteration_destroy)
        });
        let edits = edits.collect::<Reply<Vec<_>>>()?;
        let event = self.call_with(sys::rd_kafka_AlterUserScramCredentials, &edits)?;
        // SAFETY: the event is this call's result, and outlives all that is read from it.
        let mut replies: BTreeMap<String, Reply> = unsafe {
            let user = sys::rd_kafka_AlterUserScramCredentials_result_response_user;
            let error = sys::rd_kafka_AlterUserScramCredentials_result_response_error;
            items(event.get(), sys::rd_kafka_AlterUserScramCredentials_result_responses)
                .filter_map(|reply| Some((string(user(reply))?, check_error(error(reply)))))
                .collect()
        };
        let in_order = users.iter().map(|(user, _)| replies.remove(*user));
        Ok(in_order.map(|reply| reply.unwrap_or_else(|| Err(timed_out()))).collect())
    }

    pub(crate) fn acls(&self) -> Reply<AclListing> {
        // SAFETY: a null name, principal or host matches any. The call copies the filter, and the event
        // outlives all that is read from it.
        unsafe {
            let filter = sys::rd_kafka_AclBindingFilter_new(
                ResourceType::RD_KAFKA_RESOURCE_ANY,
                ptr::null(),
                Pattern::RD_KAFKA_RESOURCE_PATTERN_ANY,
                ptr::null(),
                ptr::null(),
                Operation::RD_KAFKA_ACL_OPERATION_ANY,
                sys::rd_kafka_AclPermissionType_t::RD_KAFKA_ACL_PERMISSION_TYPE_ANY,
                ptr::null_mut(),
                0,
            );
            let filter = Native::new(filter, sys::rd_kafka_AclBinding_destroy)?;
            let event = self.call(|client, options, queue| {
                sys::rd_kafka_DescribeAcls(client, filter.get(), options, queue);
            })?;
            let mut listing = AclListing::default();
            for acl in items(event.get(), sys::rd_kafka_DescribeAcls_result_acls) {
                let resource = match sys::rd_kafka_AclBinding_restype(acl) {
                    ResourceType::RD_KAFKA_RESOURCE_TOPIC => Resource::Topic,
                    ResourceType::RD_KAFKA_RESOURCE_GROUP => Resource::Group,
                    _ => continue,
                };
                let is_prefix = sys::rd_kafka_AclBinding_resource_pattern_type(acl)
                    == Pattern::RD_KAFKA_RESOURCE_PATTERN_PREFIXED;
                let names = listing.names.entry((resource, is_prefix)).or_default();
                names.extend(string(sys::rd_kafka_AclBinding_name(acl)));
                listing.grants.extend(grant(acl));
            }
            Ok(listing)
        }
    }

    pub(crate) fn create_acls(&self, acls: &[&Acl]) -> Reply<Vec<Reply>> {
        let event = self.call_with(sys::rd_kafka_CreateAcls, &bindings(acls)?)?;
        // SAFETY: the event is this call's result, and outlives all that is read from it.
        unsafe {
            let results = items(event.get(), sys::rd_kafka_CreateAcls_result_acls);
            Ok(results.map(|result| check_error(sys::rd_kafka_acl_result_error(result))).collect())
        }
    }

    pub(crate) fn delete_acls(&self, acls: &[&Acl]) -> Reply<Vec<Reply>> {
        // A binding, used as a filter, matches itself alone.
        let event = self.call_with(sys::rd_kafka_DeleteAcls, &bindings(acls)?)?;
        // SAFETY: the event is this call's result, and outlives all that is read from it.
        unsafe {
            let results = items(event.get(), sys::rd_kafka_DeleteAcls_result_responses);
            let error = sys::rd_kafka_DeleteAcls_result_response_error;
            Ok(results.map(|result| check_error(error(result))).collect())
        }
    }
}

/// `acl`, if it has the form that Weir creates.
///
/// # Safety
/// `acl` is alive.
unsafe fn grant(acl: *const sys::rd_kafka_AclBinding_t) -> Option<Acl> {
    // SAFETY: the caller's promise.
    unsafe {
        let native =
            (sys::rd_kafka_AclBinding_operation(acl), sys::rd_kafka_AclBinding_restype(acl));
        let pattern = sys::rd_kafka_AclBinding_resource_pattern_type(acl);
        let principal = string(sys::rd_kafka_AclBinding_principal(acl))?;
        let is_plain = sys::rd_kafka_AclBinding_permission_type(acl) == ALLOW
            && string(sys::rd_kafka_AclBinding_host(acl))? == "*";
        is_plain.then_some(Acl {
            user: principal.strip_prefix("User:")?.to_owned(),
            right: Right::ALL
                .into_iter()
                .find(|right| right.native() == native && right.pattern() == pattern)?,
            name: string(sys::rd_kafka_AclBinding_name(acl))?,
        })
    }
}

fn bindings(acls: &[&Acl]) -> Reply<Vec<Native<sys::rd_kafka_AclBinding_t>>> {
    let binding = |acl: &&Acl| {
        let (operation, resource) = acl.right.native();
        let (name, principal) = (c_string(&acl.name)?, c_string(&format!("User:{}", acl.user))?);
        // SAFETY: the constructor copies its strings, and writes no error message to a buffer of
        // size 0.
        unsafe {
            let binding = sys::rd_kafka_AclBinding_new(
                resource,
                name.as_ptr(),
                acl.right.pattern(),
                principal.as_ptr(),
                c"*".as_ptr(),
                operation,
                ALLOW,
                ptr::null_mut(),
                0,
            );
            Native::new(binding, sys::rd_kafka_AclBinding_destroy)
        }
    };
    acls.iter().map(binding).collect()
}
