//! Lets tests that need outside data show as ignored, with the reason, where it is absent.

fn main() {
    println!("cargo::rustc-check-cfg=cfg(test_data)");
    println!("cargo::rerun-if-env-changed=TERCET_TEST_DATA");
    if std::env::var_os("TERCET_TEST_DATA").is_some_and(|folder| !folder.is_empty()) {
        println!("cargo::rustc-cfg=test_data");
    }
}
