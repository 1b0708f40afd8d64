//! libFuzzer, on the target that `TERCET_FUZZ_TARGET` names. It first writes that target's seeds to
//! the folder `TERCET_FUZZ_SEEDS`, if that is set.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use tercet_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("TERCET_FUZZ_TARGET").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.expect("TERCET_FUZZ_TARGET is wal, page or snapshot")
});

fn write_seeds() {
    let Some(dir) = env::var_os("TERCET_FUZZ_SEEDS") else { return };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        let path = Path::new(&dir).join(format!("seed-{number}"));
        fs::write(path, seed).expect("the folder for seeds can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});
