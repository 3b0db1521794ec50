//! Normalises and checks PEM certificates and keys.

/// The end of the first line of a private key in PKCS #8, PKCS #1 and SEC 1.
const KEY_LABELS: [&str; 3] = ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"];

/// Normalises line endings and white space, so that both TLS libraries can read `text`.
pub(super) fn tidy(text: &str, is_key: bool) -> Result<String, &'static str> {
    // If a file has no final newline, concatenation joins it to the next one.
    let text = text.replace('\u{feff}', "").replace("----------", "-----\n-----");
    let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).filter(|l| !l.is_empty()).collect();
    let has = |label| lines.contains(&&*format!("-----BEGIN {label}-----"));
    if !text.contains("-----BEGIN ") {
        Err("is not PEM; it should start with -----BEGIN")
    } else if is_key && (has("ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED")) {
        Err("has a passphrase; remove it with `openssl pkey`")
    } else if is_key && !KEY_LABELS.into_iter().any(has) {
        Err("holds no private key; give one as PKCS #8, PKCS #1 or SEC 1")
    } else if !is_key && !has("CERTIFICATE") {
        Err("holds no certificate; it needs a line -----BEGIN CERTIFICATE-----")
    } else {
        Ok(lines.join("\n") + "\n")
    }
}
