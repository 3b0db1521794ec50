//! Pins the public API of `weir-crds` and `weir-dataplane` as release 0.1.0 had it.
//!
//! These modules stop compiling if a released path, field, variant or signature changes. They are
//! part of this crate's unit tests because it uses both libraries from outside, and so no further
//! test binary has to be linked. Add to them at each release, and remove nothing.

#![allow(clippy::pedantic, clippy::type_complexity, reason = "this code is compiled, not run")]

/// Pins structs with the types of their public fields.
macro_rules! structs {
    ($($name:ty { $($field:ident: $type:ty),* })*) => {
        $(const _: fn(&$name) = |_value| { $(let _: &$type = &_value.$field;)* };)*
    };
}

/// Pins enums with their variants and the types of their fields.
macro_rules! enums {
    ($($name:ident { $($variant:ident $({ $($field:tt: $type:ty),* })?),* })*) => {
        $($(
            const _: fn(&$name) -> bool = |value| matches!(value, $name::$variant { .. });
            $($(const _: fn(&$name) = |value| {
                if let $name::$variant { $field: field, .. } = value {
                    let _: &$type = field;
                }
            };)*)?
        )*)*
    };
}

/// Pins the types of constants and functions.
macro_rules! items {
    ($($path:path: $type:ty;)*) => { $(const _: $type = $path;)* };
}

/// Pins functions that are async or generic, or return `impl Trait`, by an example call.
macro_rules! calls {
    ($(($($argument:ident: $type:ty),*) -> $output:ty = $call:expr;)*) => {
        $(const _: () = {
            async fn example($($argument: $type),*) {
                let _: $output = $call;
            }
            let _ = example;
        };)*
    };
}

mod crds;
mod dataplane;

#[test]
fn released_constants_keep_their_values() {
    use weir_crds::{resources, sidecar};

    assert_eq!(resources::NATIVE_PATH, "/v1/topics");
    assert_eq!(resources::EXPOSED_PORT, 7421);
    assert_eq!(resources::PAUSED_ANNOTATION, "weir.dev/paused");
    assert_eq!(resources::ENDPOINT_LABEL, "weir.dev/endpoint");
    assert_eq!(sidecar::STREAM_PATH, "/v1/config");
    assert_eq!(sidecar::REQUEST_PATH, "/v1/requests");
    assert_eq!(weir_dataplane::DRAIN_PATH, "/drain");
    assert_eq!(weir_dataplane::mqtt::ROSTER_ROOT, "__weir");
}
