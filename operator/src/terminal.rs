//! Escapes untrusted text before it is printed to a terminal.

/// `text` with its line breaks and terminal control codes escaped.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_debug());
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_forge_a_line_or_hide_what_follows() {
        assert_eq!(printable("a \"b\"\n\u{1b}[8m"), r#"a "b"\n\u{1b}[8m"#);
    }
}
