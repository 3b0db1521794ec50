//! Steps that move, delete and append. Their paths reach into lists, and may have wildcards.

use weir_crds::resources::{FlatmapOp, FlatmapStep};

use super::{Node, Object};

const ANY: &str = "*";

type Path = Vec<String>;

pub(in crate::gateway) fn flatmap(data: Object, steps: &[FlatmapStep]) -> Object {
    let mut root = Node::Object(data);
    for FlatmapStep { op, paths } in steps {
        let paths: Vec<Vec<_>> = paths.iter().map(|path| path.split('.').collect()).collect();
        match (op, &*paths) {
            (FlatmapOp::Delete, _) => {
                for path in &paths {
                    extract(&mut root, path, &mut Path::new(), &mut |_, _| {});
                }
            }
            (FlatmapOp::Move, [from, to]) => relocate(&mut root, from, to),
            (FlatmapOp::Append, [from, to]) => append(&mut root, from, to),
            _ => {}
        }
    }
    root.into_object()
}

/// Removes all that `pattern` matches, and gives each to `found` with its path.
fn extract(
    node: &mut Node,
    pattern: &[&str],
    path: &mut Path,
    found: &mut impl FnMut(&Path, Node),
) {
    let Some((first, rest)) = pattern.split_first() else { return };
    let mut stays = |name: &str, child: &mut Node| {
        if *first != ANY && *first != name {
            return true;
        }
        path.push(name.to_owned());
        if rest.is_empty() {
            found(path, std::mem::replace(child, Node::List(Vec::new())));
        } else {
            extract(child, rest, path, found);
        }
        path.pop();
        !rest.is_empty()
    };
    match node.open() {
        Node::Object(fields) => fields.retain(|name, child| stays(name, child)),
        Node::List(items) => {
            let mut indexes = 0_usize..;
            items.retain_mut(|child| stays(&indexes.next().unwrap_or_default().to_string(), child));
        }
        Node::Raw(_) | Node::Text(_) => {}
    }
}

/// Between paths of equal depth only the last part changes. Otherwise a wildcard in `to` stands for
/// what matched at its place in `from`.
fn relocate(root: &mut Node, from: &[&str], to: &[&str]) {
    let mut moved = Vec::new();
    extract(root, from, &mut Path::new(), &mut |path, node| moved.push((path.clone(), node)));
    for (origin, node) in moved {
        let parts = to.iter().enumerate().map(|(depth, part)| {
            let stays = *part == ANY || (from.len() == to.len() && depth + 1 < to.len());
            origin.get(depth).filter(|_| stays).map_or(*part, String::as_str)
        });
        if let Some(place) =
            parts.into_iter().try_fold(&mut *root, |node, part| child(node, part, true))
        {
            *place = node;
        }
    }
}

fn append(root: &mut Node, from: &[&str], to: &[&str]) {
    fn list<'a>(root: &'a mut Node, path: &[&str]) -> Option<&'a mut Vec<Node>> {
        let node = path.iter().try_fold(root, |node, part| child(node, part, false))?;
        if let Node::List(items) = node.open() { Some(items) } else { None }
    }
    if from == to || list(root, to).is_none() {
        return;
    }
    let Some(items) = list(root, from).map(std::mem::take) else { return };
    if let Some(target) = list(root, to) {
        target.extend(items);
    }
    extract(root, from, &mut Path::new(), &mut |_, _| {});
}

/// With `create`, a missing key is added, and a scalar is replaced by an object.
fn child<'a>(node: &'a mut Node, name: &str, create: bool) -> Option<&'a mut Node> {
    let empty = || Node::Object(Object::new());
    if create && matches!(node.open(), Node::Raw(_) | Node::Text(_)) {
        *node = empty();
    }
    match node.open() {
        Node::Object(fields) => {
            if create {
                Some(fields.entry(name.to_owned()).or_insert_with(empty))
            } else {
                fields.get_mut(name)
            }
        }
        Node::List(items) => {
            let index: usize = name.parse().ok()?;
            items.extend((create && index == items.len()).then(empty));
            items.get_mut(index)
        }
        Node::Raw(_) | Node::Text(_) => None,
    }
}
