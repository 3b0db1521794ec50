//! Limits the cost of evaluating a CEL expression, which the interpreter does not do itself.
//!
//! The syntax tree is rewritten so that each loop iteration, and each value read from a variable,
//! passes through a function that charges for it. Nothing else can repeat or grow.

use std::cell::Cell;

use cel::{
    Context, ExecutionError, IdedExpr, ResolveResult, Value,
    common::ast::{CallExpr, EntryExpr, Expr, operators},
};

use super::suggest::did_you_mean;

/// A unit is one value, or 64 bytes of text.
const BUDGET: usize = 500_000;
const COST_OF_A_CALL: usize = 5;
const MAX_NESTING: usize = 64;
/// Not a valid identifier, so no expression can call it.
const CHARGE: &str = "@charge";

const TYPES: [&str; 10] =
    ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];
/// The allowed functions. The result of each is at most a few times as large as its arguments.
const FUNCTIONS: [&str; 22] = [
    "bool",
    "bytes",
    "charAt",
    "contains",
    "double",
    "dyn",
    "endsWith",
    "indexOf",
    "int",
    "lastIndexOf",
    "lowerAscii",
    "matches",
    "reverse",
    "size",
    "split",
    "startsWith",
    "string",
    "substring",
    "trim",
    "type",
    "uint",
    "upperAscii",
];

thread_local! {
    /// The remaining budget of the running evaluation, or `None` once it is exceeded.
    static LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

pub(super) fn declare(context: &mut Context<'_, '_>) {
    let charge = |value: Value| -> ResolveResult {
        LEFT.set(LEFT.get().and_then(|left| left.checked_sub(COST_OF_A_CALL + weight(&value))));
        LEFT.get().map(|_| value).ok_or_else(|| ExecutionError::function_error(CHARGE, ""))
    };
    // This fails only if a name is declared twice.
    let _ = context.add_function(CHARGE, charge);
}

pub(super) fn within_budget(evaluate: impl FnOnce() -> ResolveResult) -> Result<Value, String> {
    LEFT.set(Some(BUDGET));
    let result = evaluate();
    // `||` and `&&` may have swallowed the error.
    match LEFT.get() {
        Some(_) => result.map_err(|error| error.to_string()),
        None => Err("it exceeded its cost limit; make it loop less, or read less".to_owned()),
    }
}

fn weight(value: &Value) -> usize {
    1 + match value {
        Value::List(items) => items.iter().map(weight).sum(),
        Value::Map(map) => map.map.values().map(weight).sum(),
        Value::String(text) => text.len() / 64,
        Value::Bytes(bytes) => bytes.len() / 64,
        _ => 0,
    }
}

/// Inserts the cost charges, and rejects unknown variables and functions.
pub(super) fn instrument(tree: &mut IdedExpr, variables: &[&str]) -> Result<(), String> {
    let variables = variables.iter().map(|name| (*name).to_owned()).collect();
    Walk { variables, depth: 0 }.value(tree)
}

struct Walk {
    variables: Vec<String>,
    depth: usize,
}

impl Walk {
    fn value(&mut self, node: &mut IdedExpr) -> Result<(), String> {
        if self.visit(node)? {
            charge_for(node);
        }
        Ok(())
    }

    /// Returns whether `node` reads a variable or a part of one. Only the part that is read is
    /// charged.
    fn visit(&mut self, node: &mut IdedExpr) -> Result<bool, String> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err("it is nested too deeply; simplify it".to_owned());
        }
        super::spring::rewrite(node)?;
        let mut reads = false;
        match &mut node.expr {
            Expr::Ident(name) if self.variables.contains(name) => reads = true,
            // A macro's own variables start with `@`.
            Expr::Ident(name) if name.starts_with('@') || TYPES.contains(&name.as_str()) => {}
            Expr::Ident(name) => return Err(unknown("variable", name, &self.variables)),
            Expr::Select(select) => reads = self.visit(&mut select.operand)? && !select.test,
            Expr::Call(call) => reads = self.call(call)?,
            Expr::List(list) => list.elements.iter_mut().try_for_each(|item| self.value(item))?,
            Expr::Map(map) => {
                for entry in &mut map.entries {
                    if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                        self.value(&mut entry.key)?;
                        self.value(&mut entry.value)?;
                    }
                }
            }
            Expr::Comprehension(each) => {
                self.value(&mut each.iter_range)?;
                let outer = self.variables.len();
                self.variables.push(each.iter_var.clone());
                self.variables.extend(each.iter_var2.clone());
                self.value(&mut each.loop_step)?;
                self.variables.truncate(outer);
                // A loop is charged in advance, by the size of what it iterates over.
                charge_for(&mut each.iter_range);
            }
            Expr::Struct(_) => return Err("it has no message types; write a map".to_owned()),
            Expr::Literal(_) | Expr::Unspecified => {}
        }
        self.depth -= 1;
        Ok(reads)
    }

    fn call(&mut self, call: &mut CallExpr) -> Result<bool, String> {
        let name = call.func_name.as_str();
        if let (operators::INDEX, [whole, index]) = (name, call.args.as_mut_slice()) {
            self.value(index)?;
            return self.visit(whole);
        }
        if name.starts_with(|c: char| c.is_ascii_alphabetic()) && !FUNCTIONS.contains(&name) {
            return Err(unknown("function", name, &FUNCTIONS));
        }
        let operands = call.target.as_deref_mut().into_iter().chain(&mut call.args);
        operands.into_iter().try_for_each(|operand| self.value(operand)).map(|()| false)
    }
}

fn charge_for(node: &mut IdedExpr) {
    let (id, args) = (node.id, vec![std::mem::take(node)]);
    let call = CallExpr { func_name: CHARGE.to_owned(), target: None, args };
    *node = IdedExpr { id, expr: Expr::Call(call) };
}

fn unknown(what: &str, name: &str, known: &[impl AsRef<str>]) -> String {
    let known: Vec<&str> = known.iter().map(AsRef::as_ref).collect();
    let hint = did_you_mean(name, known.iter().copied());
    if hint.is_empty() {
        return format!("there is no {what} {name:?} here; use one of {}", known.join(", "));
    }
    format!("there is no {what} {name:?} here.{hint}")
}
