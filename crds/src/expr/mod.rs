//! CEL expressions over `request`, `message` and `subscription`, with [`template`]s and message
//! [`schema`]s.

mod cost;
pub mod schema;
mod spring;
pub(crate) mod suggest;
pub mod template;

use std::{
    fmt,
    sync::{Arc, LazyLock},
};

pub use cel::Value;
use cel::{Context, Env, IdedExpr};

const MAX_LENGTH: usize = 2048;
const MAX_DEPTH: u16 = 24;

static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    // This fails only if a name is declared twice.
    let _ = env.add_extension(cel::extensions::strings);
    Arc::new(env)
});

static FUNCTIONS: LazyLock<Context<'static, 'static>> = LazyLock::new(|| {
    let mut context = Context::with_env(Arc::clone(&ENV));
    cost::declare(&mut context);
    context
});

/// A compiled expression. Clones share it.
#[derive(Clone)]
pub struct Expression(Arc<Compiled>);

struct Compiled {
    source: String,
    tree: IdedExpr,
}

impl Expression {
    /// Compiles `source`, which may use only `variables`, or says what is wrong with it.
    pub fn compile(source: &str, variables: &[&str]) -> Result<Self, String> {
        if source.len() > MAX_LENGTH {
            return Err(format!("an expression has at most {MAX_LENGTH} bytes; shorten it"));
        }
        let mut tree = parse(&spring::without_hash_prefixes(source))?;
        cost::instrument(&mut tree, variables)?;
        Ok(Self(Arc::new(Compiled { source: source.to_owned(), tree })))
    }

    /// Whether the expression may read a field or variable called `name`. If not, that value need
    /// not be computed.
    pub fn mentions(&self, name: &str) -> bool {
        self.0.source.contains(name)
    }

    /// Evaluates the expression. It fails if it exceeds a fixed cost, whatever the input.
    pub fn evaluate<'a>(
        &self,
        variables: impl IntoIterator<Item = (&'a str, Value)>,
    ) -> Result<Value, String> {
        let mut scope = FUNCTIONS.new_inner_scope();
        for (name, value) in variables {
            scope.add_variable_from_value(name, value);
        }
        cost::within_budget(|| scope.resolve(&self.0.tree))
    }
}

fn parse(source: &str) -> Result<IdedExpr, String> {
    // The default parser overflows the stack on nesting that is within its own limit.
    let parser = cel::parser::PrattParser::new().max_recursion_depth(MAX_DEPTH);
    parser.parse(source).map_err(|all| match all.errors.first() {
        Some(error) => format!("it is not valid CEL at column {}: {}", error.pos.1, error.msg),
        None => "it is not valid CEL".to_owned(),
    })
}

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.0.source == other.0.source
    }
}

impl Eq for Expression {}

impl fmt::Debug for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.source.fmt(f)
    }
}

/// Converts JSON to a CEL value. Whole numbers become `int`s, so that they compare and add as
/// expected.
pub fn from_json(json: serde_json::Value) -> Value {
    use serde_json::Value as Json;
    match json {
        Json::Null => Value::Null,
        Json::Bool(flag) => Value::Bool(flag),
        Json::Number(number) => match number.as_i64() {
            Some(whole) => Value::Int(whole),
            None => Value::Float(number.as_f64().unwrap_or(f64::NAN)),
        },
        Json::String(text) => text.into(),
        Json::Array(items) => items.into_iter().map(from_json).collect::<Vec<_>>().into(),
        Json::Object(fields) => map(fields.into_iter().map(|(name, v)| (name, from_json(v)))),
    }
}

/// A CEL map with string keys.
pub fn map<K: Into<String>>(fields: impl IntoIterator<Item = (K, Value)>) -> Value {
    let fields = fields.into_iter().map(|(name, value)| (name.into(), value));
    fields.collect::<std::collections::HashMap<String, Value>>().into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn run(source: &str, message: serde_json::Value) -> Result<Value, String> {
        Expression::compile(source, &["message"])?.evaluate([("message", from_json(message))])
    }

    #[test]
    fn the_usual_filters_work() {
        let order = json!({"total": 100.5, "n": 2, "tags": ["a", "b"], "to": {"zip": "AB1"}});
        for source in [
            "message.total > 100 && message.n + 1 == 3",
            "has(message.to.zip) && !has(message.gift) && 'zip' in message.to",
            "message.tags.exists(tag, tag == 'b') && message.tags.all(t, size(t) == 1)",
            "message.tags.map(t, t + '!').filter(t, t != 'a!') == ['b!']",
            "message['to'].zip.lowerAscii().matches('^ab[0-9]$') && type(message.n) == int",
            "message.gift || true",
        ] {
            assert_eq!(run(source, order.clone()), Ok(Value::Bool(true)), "{source}");
        }
    }

    #[test]
    fn spring_el_syntax_means_the_same() {
        let message = json!({"headers": {"a#": "Bc"}, "json": {"lines": [{"sku": 7}]}});
        for source in [
            "#message.headers['a#'][0].toLowerCase().equals('bc')",
            "#jsonPath(#message.content, '$.lines[0].sku') == 7",
            "message.json.lines[0].sku == 'it\\'s #1'.length()",
        ] {
            assert_eq!(run(source, message.clone()), Ok(Value::Bool(true)), "{source}");
        }
    }

    #[test]
    fn mistakes_are_found_at_compile_time() {
        for (source, cause) in [
            ("message.total >", "column"),
            ("mesage.total > 1", "Did you mean \"message\"?"),
            ("message.key.startWith('a')", "Did you mean \"startsWith\"?"),
            ("[1].all(x, true) && x", "\"x\""),
            (&format!("{}1{}", "[".repeat(500), "]".repeat(500)), "not valid CEL"),
            (&format!("1{}", "+1".repeat(900)), "too deeply"),
        ] {
            let error = Expression::compile(source, &["message"]).unwrap_err();
            assert!(error.contains(cause), "{source}: {error}");
        }
    }

    #[test]
    fn no_nesting_overflows_the_stack() {
        for (before, after) in [
            ("!", ""),
            ("-", ""),
            ("[", "]"),
            ("", ".a"),
            ("", "[0]"),
            ("1?1:", ""),
            ("", "||1"),
            ("", ".all(a,1)"),
        ] {
            let times = (MAX_LENGTH - 7) / (before.len() + after.len());
            let source = format!("{}message{}", before.repeat(times), after.repeat(times));
            assert_ne!(run(&source, json!({})), Ok(Value::Bool(true)), "{source}");
        }
    }

    #[test]
    fn no_pattern_overflows_the_stack() {
        let nested =
            |levels| run("'a'.matches(message)", json!(format!("a{}", "+".repeat(levels))));
        assert_eq!(nested(250), Ok(Value::Bool(true)));
        assert!(nested(251).unwrap_err().contains("nested"));
    }

    #[test]
    fn no_expression_runs_or_grows_without_limit() {
        let list = json!((0..1000).collect::<Vec<_>>());
        for source in [
            "message.all(a, message.all(b, message.all(c, true))) || true".to_owned(),
            format!(
                "size(['xxxxxxxx']{}) > 0",
                ".map(s, s + s + s + s + s + s + s + s)".repeat(14)
            ),
            format!("size([1]{}) > 0", ".map(v, [v, v, v, v, v, v, v, v])".repeat(14)),
        ] {
            let error = run(&source, list.clone()).unwrap_err();
            assert!(error.contains("cost limit"), "{source}: {error}");
        }
    }
}
