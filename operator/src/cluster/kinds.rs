//! Traits over the four resource kinds, so that the operator can handle them generically.

use std::{collections::BTreeMap, sync::Arc};

use kube::{
    Resource,
    core::{
        NamespaceResourceScope,
        object::{HasSpec, HasStatus},
    },
};
use serde::{Serialize, de::DeserializeOwned};
use weir_crds::{
    Id, Kind, Resources,
    resources::{
        ApiEndpoint, Broker, Owned, PAUSED_ANNOTATION, Progress, Subscription, Topic, Validate,
    },
};

use super::{names, watch::Watchable};
use crate::provision::Owner;

/// One of Weir's resources.
pub(super) trait WeirResource:
    Watchable
    + Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + HasSpec<Spec: Serialize + DeserializeOwned + PartialEq>
    + HasStatus<Status: Clone + Default + PartialEq + Serialize + Send + Sync>
    + Validate
{
    const KIND: Kind;

    fn all(resources: &Resources) -> &BTreeMap<Id, Arc<Self>>;
    fn all_mut(resources: &mut Resources) -> &mut BTreeMap<Id, Arc<Self>>;
    fn progress(status: &Self::Status) -> &Progress;
    fn progress_mut(status: &mut Self::Status) -> &mut Progress;

    fn owner(&self) -> Owner {
        Owner { kind: Self::KIND, id: Id::of(self) }
    }

    fn status_or_default(&self) -> Self::Status {
        self.status().cloned().unwrap_or_default()
    }

    /// The spec that the operator last accepted.
    fn accepted_spec(&self) -> Option<Self::Spec> {
        serde_json::from_str(Self::progress(self.status()?).accepted_spec.as_ref()?).ok()
    }

    fn annotation(&self, name: &str) -> Option<&str> {
        self.meta().annotations.as_ref()?.get(name).map(String::as_str)
    }

    fn is_deleting(&self) -> bool {
        self.meta().deletion_timestamp.is_some()
    }

    /// Deleting a Subscription revokes its access, paused or not.
    fn is_paused(&self) -> bool {
        let revoked = Self::KIND == Kind::Subscription && self.is_deleting();
        self.annotation(PAUSED_ANNOTATION) == Some("true") && !revoked
    }

    fn has_finalizer(&self) -> bool {
        self.meta().finalizers.iter().flatten().any(|name| name == names::FINALIZER)
    }
}

macro_rules! declared {
    ($($kind:ident in $field:ident),*) => {$(
        impl WeirResource for $kind {
            const KIND: Kind = Kind::$kind;

            fn all(resources: &Resources) -> &BTreeMap<Id, Arc<Self>> {
                &resources.$field
            }

            fn all_mut(resources: &mut Resources) -> &mut BTreeMap<Id, Arc<Self>> {
                &mut resources.$field
            }

            fn progress(status: &Self::Status) -> &Progress {
                &status.progress
            }

            fn progress_mut(status: &mut Self::Status) -> &mut Progress {
                &mut status.progress
            }
        }
    )*};
}

declared!(Broker in brokers, Topic in topics, Subscription in subscriptions, ApiEndpoint in endpoints);

/// A resource that creates things on brokers, and lists them in its status.
pub(super) trait Provisioned: WeirResource {
    fn inventory(&self) -> &[Owned];
    fn inventory_mut(status: &mut Self::Status) -> &mut Vec<Owned>;

    /// Whether deleting it removes those things from the brokers.
    fn cleans_up(&self) -> bool;
}

impl Provisioned for Topic {
    fn inventory(&self) -> &[Owned] {
        self.status.as_ref().map_or(&[], |status| &status.inventory)
    }

    fn inventory_mut(status: &mut Self::Status) -> &mut Vec<Owned> {
        &mut status.inventory
    }

    fn cleans_up(&self) -> bool {
        self.spec.deletion_policy == weir_crds::resources::DeletionPolicy::Delete
            || crate::provision::has_settings_to_restore(self.inventory())
    }
}

impl Provisioned for Subscription {
    fn inventory(&self) -> &[Owned] {
        self.status.as_ref().map_or(&[], |status| &status.inventory)
    }

    fn inventory_mut(status: &mut Self::Status) -> &mut Vec<Owned> {
        &mut status.inventory
    }

    fn cleans_up(&self) -> bool {
        true
    }
}
