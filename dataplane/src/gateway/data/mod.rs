//! Parses, reshapes and writes backend responses, without losing the precision of numbers.

mod flatmap;
mod format;
#[cfg(test)]
mod fuzz;
mod node;
mod shape;
mod xml;
mod yaml;

use bytes::Bytes;
use weir_crds::resources::{Backend, BackendEncoding};

pub(super) use self::{
    flatmap::flatmap,
    format::Format,
    node::{Node, Object},
    shape::{shape, text_at},
};
use super::{Failure, GatewayOptions};
use crate::runtime::limits;

/// The key under which a list response is put.
const COLLECTION: &str = "collection";
/// The key under which a text or scalar response is put.
const CONTENT: &str = "content";
/// Processing more bytes than this on the async thread would delay other requests.
const MAX_INLINE_BYTES: usize = 64 << 10;

pub(super) fn decode(
    bytes: &Bytes,
    spec: &Backend,
    options: &'static GatewayOptions,
) -> Result<Object, String> {
    let under = |key: &str, node| Object::from([(key.to_owned(), node)]);
    let encoding = spec.encoding.unwrap_or_default();
    match encoding {
        BackendEncoding::String | BackendEncoding::NoOp => {
            Ok(under(CONTENT, Node::Text(String::from_utf8_lossy(bytes).into_owned())))
        }
        _ if options.accepts_empty && bytes.trim_ascii().is_empty() => Ok(Object::new()),
        BackendEncoding::Xml => xml::read(bytes),
        BackendEncoding::Json | BackendEncoding::Safejson => {
            let (node, takes_any) = (Node::parse(bytes)?, encoding == BackendEncoding::Safejson);
            match node.first_byte() {
                Some(b'{') if takes_any || !spec.is_collection => Ok(node.into_object()),
                Some(b'[') if takes_any || spec.is_collection => Ok(under(COLLECTION, node)),
                _ if takes_any => Ok(under(CONTENT, node)),
                _ if spec.is_collection => {
                    Err("its response is not a JSON list, as isCollection says".to_owned())
                }
                _ => {
                    Err("its response is not a JSON object; see isCollection and encoding"
                        .to_owned())
                }
            }
        }
    }
}

/// The most nesting levels and values in a response, which bound stack and memory use.
fn bounds() -> (usize, usize) {
    (limits::get().max_nesting, limits::get().max_backend_values)
}

fn too_complex() -> String {
    let (depth, values) = bounds();
    format!(
        "its response is over {depth} levels deep, or has over {values} values; see --max-nesting \
         and --max-backend-values"
    )
}

/// Runs `work`, on a blocking thread if `bytes` is large.
pub(super) async fn offload_if_large<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Failure> {
    if bytes <= MAX_INLINE_BYTES {
        return Ok(work());
    }
    tokio::task::spawn_blocking(work).await.map_err(Failure::of_backend)
}
