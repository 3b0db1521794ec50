//! Reshapes one backend's response. Dotted paths here go through objects only.

use weir_crds::resources::Backend;

use super::{Node, Object, flatmap};

pub(in crate::gateway) fn shape(mut data: Object, spec: &Backend) -> Object {
    if let Some(target) = &spec.target {
        data = take(&mut data, target).map(Node::into_object).unwrap_or_default();
    }
    if !spec.allow.is_empty() {
        data = keep(data, &spec.allow.iter().map(String::as_str).collect::<Vec<_>>());
    }
    for path in &spec.deny {
        take(&mut data, path);
    }
    // All keys are removed first, so that two can swap names.
    let renamed =
        spec.mapping.iter().filter_map(|(old, new)| Some((new.clone(), data.remove(old)?)));
    let renamed: Vec<_> = renamed.collect();
    data.extend(renamed);
    data = flatmap(data, &spec.flatmap);
    match &spec.group {
        Some(group) => Object::from([(group.clone(), Node::Object(data))]),
        None => data,
    }
}

fn take(data: &mut Object, path: &str) -> Option<Node> {
    let Some((first, rest)) = path.split_once('.') else { return data.remove(path) };
    if let Node::Object(inner) = data.get_mut(first)?.open() { take(inner, rest) } else { None }
}

/// Parents that end up empty are removed too.
fn keep(data: Object, paths: &[&str]) -> Object {
    let kept = data.into_iter().filter_map(|(name, value)| {
        if paths.contains(&name.as_str()) {
            return Some((name, value));
        }
        let below = paths.iter().filter_map(|path| path.strip_prefix(&name)?.strip_prefix('.'));
        let below: Vec<_> = below.collect();
        let inner = (!below.is_empty()).then(|| keep(value.into_object(), &below))?;
        (!inner.is_empty()).then_some((name, Node::Object(inner)))
    });
    kept.collect()
}

/// The value at `path`, as text for a URL.
pub(in crate::gateway) fn text_at(data: &Object, path: &str) -> Option<String> {
    let mut parts = path.split('.');
    let first = data.get(parts.next()?)?.clone();
    parts.try_fold(first, |node, part| node.into_object().remove(part))?.into_text()
}
