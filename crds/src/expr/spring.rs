//! Accepts Gravitee's Spring EL syntax wherever CEL is accepted. Each rewrite applies only to what
//! would otherwise be an error.

use cel::{
    IdedExpr,
    common::ast::{CallExpr, Expr, LiteralValue, SelectExpr, operators},
};

/// Replaces with a space the `#` that Spring puts before variables and functions.
pub(super) fn without_hash_prefixes(source: &str) -> String {
    let (mut quote, mut escaped) = (None, false);
    let unmark = |character| {
        match (quote, character) {
            _ if std::mem::take(&mut escaped) => {}
            (Some(_), '\\') => escaped = true,
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'') => quote = Some(character),
            (None, '#') => return ' ',
            _ => {}
        }
        character
    };
    source.chars().map(unmark).collect()
}

/// Rewrites `node` itself, and nothing below it.
pub(super) fn rewrite(node: &mut IdedExpr) -> Result<(), String> {
    let Expr::Call(CallExpr { func_name, target, args }) = &mut node.expr else { return Ok(()) };
    match (func_name.as_str(), target.as_deref_mut(), args.as_mut_slice()) {
        // In Gravitee, headers and parameters are lists.
        (operators::INDEX, None, [value, index]) if is_zero(index) && is_parameter(value) => {
            *node = std::mem::take(value);
        }
        ("jsonPath", None, [content, path]) => *node = json_path(content, path)?,
        ("equals", Some(target), [other]) => {
            let args = vec![std::mem::take(target), std::mem::take(other)];
            node.expr =
                Expr::Call(CallExpr { func_name: operators::EQUALS.into(), target: None, args });
        }
        (name, Some(_), []) => {
            let names =
                [("length", "size"), ("toLowerCase", "lowerAscii"), ("toUpperCase", "upperAscii")];
            if let Some((_, ours)) = names.into_iter().find(|(theirs, _)| *theirs == name) {
                ours.clone_into(func_name);
            }
        }
        _ => {}
    }
    // HTTP header names are case-insensitive.
    if let Expr::Call(CallExpr { func_name, args, .. }) = &mut node.expr
        && let (operators::INDEX, [headers, name]) = (func_name.as_str(), args.as_mut_slice())
        && field_of(headers) == Some(("request", "headers"))
        && let Some(lower) = text_of(name).map(str::to_ascii_lowercase)
    {
        name.expr = Expr::Literal(LiteralValue::String(lower.into()));
    }
    Ok(())
}

fn is_zero(node: &IdedExpr) -> bool {
    node.expr == Expr::Literal(LiteralValue::Int(0.into()))
}

fn text_of(node: &IdedExpr) -> Option<&str> {
    let Expr::Literal(LiteralValue::String(text)) = &node.expr else { return None };
    Some(text.inner())
}

/// The two names of `variable.field`.
fn field_of(node: &IdedExpr) -> Option<(&str, &str)> {
    let Expr::Select(SelectExpr { operand, field, .. }) = &node.expr else { return None };
    let Expr::Ident(variable) = &operand.expr else { return None };
    Some((variable, field))
}

fn is_parameter(node: &IdedExpr) -> bool {
    let holder = match &node.expr {
        Expr::Select(select) => Some(&*select.operand),
        Expr::Call(call) if call.func_name == operators::INDEX => call.args.first(),
        _ => None,
    };
    matches!(holder.and_then(field_of), Some(("request" | "message", "headers" | "params")))
}

fn json_path(content: &IdedExpr, path: &IdedExpr) -> Result<IdedExpr, String> {
    let is_plain =
        |steps: &&str| steps.chars().all(|c| c.is_alphanumeric() || "._-[]'".contains(c));
    let steps = text_of(path).and_then(|path| path.strip_prefix('$')).filter(is_plain);
    let steps = steps.filter(|_| field_of(content) == Some(("message", "content")));
    let parsed = steps.and_then(|steps| super::parse(&format!("message.json{steps}")).ok());
    parsed.ok_or_else(|| {
        "jsonPath takes message.content and a path of names and numbers, such as '$.lines[0].sku'".into()
    })
}
