//! Suggests the intended name after a misspelling.

/// A sentence to append to a message, such as ` Did you mean "orders"?`. It is empty when no
/// candidate is close to `written`.
pub fn did_you_mean<'a>(written: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let written = written.to_lowercase();
    candidates
        .into_iter()
        .map(|name| (strsim::osa_distance(&written, &name.to_lowercase()), name))
        .filter(|(distance, name)| *distance <= name.len().div_ceil(3))
        .min()
        .map(|(_, name)| format!(" Did you mean {name:?}?"))
        .unwrap_or_default()
}
