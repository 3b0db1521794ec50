//! Password rotation for a Subscription: create a second user, move the sidecars, remove the first.
//!
//! Each step is a write to `status.rotation`, from which every replica derives the users. So a
//! rotation survives a change of leader, and no sidecar is given a user before it exists.

use weir_crds::resources::Rotation;

/// What the next step depends on.
#[derive(Clone, Copy)]
pub(super) struct RotationInputs<'a> {
    /// The value of the annotation.
    pub(super) requested: &'a str,
    /// Whether the Subscription has only just been created, so that its password is fresh.
    pub(super) is_new: bool,
    /// Whether all users of the current step exist on all brokers.
    pub(super) provisioned: bool,
    /// Whether sidecars have had their time to move to the active user.
    pub(super) grace_is_over: bool,
}

/// The step after `rotation`, if it is time for one.
pub(super) fn next(rotation: &Rotation, now: RotationInputs<'_>) -> Option<Rotation> {
    let mut next = rotation.clone();
    if rotation.active < rotation.newest {
        next.active = now.provisioned.then_some(rotation.newest)?;
    } else if rotation.oldest < rotation.active {
        next.oldest = now.grace_is_over.then_some(rotation.active)?;
    } else if !now.requested.is_empty() && now.requested != rotation.requested {
        now.requested.clone_into(&mut next.requested);
        next.newest = rotation.newest.saturating_add((!now.is_new).into());
    } else {
        return None;
    }
    Some(next)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GO: RotationInputs<'_> =
        RotationInputs { requested: "a", is_new: false, provisioned: true, grace_is_over: true };

    fn numbers(rotation: &Rotation) -> [i32; 3] {
        [rotation.oldest, rotation.active, rotation.newest]
    }

    #[test]
    fn each_step_waits_for_the_one_before() {
        let started = next(&Rotation::default(), GO).unwrap();
        assert_eq!(numbers(&started), [1, 1, 2]);
        assert_eq!(
            next(&started, RotationInputs { provisioned: false, requested: "b", ..GO }),
            None
        );
        let moved = next(&started, GO).unwrap();
        assert_eq!(numbers(&moved), [1, 2, 2]);
        assert_eq!(next(&moved, RotationInputs { grace_is_over: false, ..GO }), None);
        let done = next(&moved, GO).unwrap();
        assert_eq!(numbers(&done), [2, 2, 2]);
        assert_eq!(next(&done, GO), None);
    }

    #[test]
    fn a_subscription_born_with_the_annotation_keeps_its_first_user() {
        let noted = next(&Rotation::default(), RotationInputs { is_new: true, ..GO }).unwrap();
        assert_eq!((numbers(&noted), noted.requested.as_str()), ([1, 1, 1], "a"));
    }
}
