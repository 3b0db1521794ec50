//! Fuzzing of receipts.

use weir_crds::Id;

use super::receipt::{Receipt, Signer};
use crate::runtime::fuzz::run_text;

#[test]
fn only_what_was_signed_is_a_receipt() {
    let signer = Signer::new(&"key".to_owned().into(), &Id::new("shop", "orders"));
    let signed = [None, "10.0.0.1:7422".parse().ok(), "[ffff::1]:65535".parse().ok()]
        .map(|replica| signer.write(Receipt { replica, session: u64::MAX, lease: 300 }));
    let signed = signed.each_ref().map(String::as_str);
    run_text(&signed, |text| {
        let read = signer.read(text).map(|receipt| signer.write(receipt));
        assert_eq!(read.as_deref(), signed.into_iter().find(|known| *known == text));
        read.is_some()
    });
}
