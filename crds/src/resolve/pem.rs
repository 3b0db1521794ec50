//! Certificates and keys, as tools and editors leave them.

/// The end of the first line of a private key in PKCS #8, PKCS #1 and SEC 1.
const KEY_LABELS: [&str; 3] = ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"];

/// `text` with one form of line, which both TLS libraries read; or what is wrong with it.
pub(super) fn tidy(text: &str, is_key: bool) -> Result<String, &'static str> {
    // A file that lacks its last line end runs into the next when they are joined.
    let text = text.replace('\u{feff}', "").replace("----------", "-----\n-----");
    let lines: Vec<_> = text.split(['\r', '\n']).map(str::trim).filter(|l| !l.is_empty()).collect();
    let has = |label| lines.contains(&&*format!("-----BEGIN {label}-----"));
    if !text.contains("-----BEGIN ") {
        Err("is not PEM; it should start with -----BEGIN")
    } else if is_key && (has("ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED")) {
        Err("has a passphrase; take it off with `openssl pkey`")
    } else if is_key && !KEY_LABELS.into_iter().any(has) {
        Err("holds no private key; give one as PKCS #8, PKCS #1 or SEC 1")
    } else if !is_key && !has("CERTIFICATE") {
        Err("holds no certificate; it needs a line -----BEGIN CERTIFICATE-----")
    } else {
        Ok(lines.join("\n") + "\n")
    }
}
