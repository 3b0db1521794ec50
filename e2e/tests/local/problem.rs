//! Checks the native API's error responses.

use serde_json::Value;
use weir_e2e::Response;

/// Checks the form of a problem document, and that it says `cause`.
#[track_caller]
pub(crate) fn assert_problem(response: &Response, status: u16, cause: &str) -> Value {
    let problem = response.expect(status);
    assert_eq!(response.header("content-type"), Some("application/problem+json"));
    assert!(response.header("weir-request-id").is_some());
    assert_eq!(problem["status"], status);
    assert!(problem["type"].is_string() && problem["title"].is_string(), "{problem}");
    assert!(problem["detail"].as_str().unwrap().contains(cause), "{problem}");
    problem
}
