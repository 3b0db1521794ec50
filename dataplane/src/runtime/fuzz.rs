//! A seeded mutation fuzzer, for the `fuzz` modules beside Weir's parsers.
//!
//! A target is a function over bytes that asserts what must hold, and returns whether its input was
//! accepted. `WEIR_FUZZ_ROUNDS` and `WEIR_FUZZ_SEED` say how many inputs each gets, and which.

use fastrand::Rng;

const MAX_INPUT_BYTES: usize = 4096;
const MAX_CORPUS: usize = 256;

/// Byte sequences that often hit the edge cases of numbers, lengths and encodings.
#[rustfmt::skip]
const WORDS: &[&[u8]] = &[
    b"0", b"-1", b"2147483648", b"9223372036854775807", b"18446744073709551616", b"1e999",
    b"\0", b"\x7f\xff\xff\xff", b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01", b"\r", b"\n", b"\t",
    b" ", b"\"", b"\\", b"{", b"}", b"[", b"]]>", b"&", b"<", b": ", b" #", br"\ud800",
    "é".as_bytes(), "²".as_bytes(), "\u{85}".as_bytes(), "\u{2028}".as_bytes(),
    "\u{feff}".as_bytes(), "\u{ffff}".as_bytes(), "🌊".as_bytes(),
];

/// Gives `target` the `seeds`, which it must accept, and then mutations of whatever it accepted.
pub(crate) fn run(seeds: &[impl AsRef<[u8]>], target: impl Fn(&[u8]) -> bool) {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = Rng::with_seed(setting("WEIR_FUZZ_SEED", 1));
    let mut corpus: Vec<_> = seeds.iter().map(|seed| seed.as_ref().to_vec()).collect();
    let accepts = |input: &[u8]| target(PrintOnPanic(input).0);
    for seed in &corpus {
        assert!(accepts(seed), "the seed b\"{}\" is refused", seed.escape_ascii());
    }
    for _ in 0..setting("WEIR_FUZZ_ROUNDS", 2000) {
        // Half start from a seed, so that the corpus keeps well-formed inputs.
        let among = if random.bool() { seeds.len() } else { corpus.len() };
        let mut input = corpus[random.usize(..among)].clone();
        for _ in 0..=random.u8(..3) {
            let other = &corpus[random.usize(..corpus.len())];
            mutate(&mut input, other, &mut random);
        }
        if accepts(&input) {
            if corpus.len() == MAX_CORPUS {
                corpus.swap_remove(random.usize(seeds.len()..MAX_CORPUS));
            }
            corpus.push(input);
        }
    }
}

/// Like [`run`], for a target that takes text.
pub(crate) fn run_text(seeds: &[&str], target: impl Fn(&str) -> bool) {
    run(seeds, |bytes| str::from_utf8(bytes).is_ok_and(&target));
}

fn mutate(input: &mut Vec<u8>, other: &[u8], random: &mut Rng) {
    let mut stretch = |length: usize| {
        let start = random.usize(..=length);
        start..length.min(start + random.choice([0, 0, 1, 1, 2, 4, 8, 32]).unwrap())
    };
    let (own, others) = (stretch(input.len()), stretch(other.len()));
    let new = match random.u8(..7) {
        0 => Vec::new(),
        1 => vec![random.u8(..)],
        2 => input[own.clone()].iter().map(|byte| byte ^ (1 << random.u8(..8))).collect(),
        3 => input[own.clone()].repeat(random.choice([2, 3, 200]).unwrap()),
        4 => other[others].to_vec(),
        _ => random.choice(WORDS).unwrap().to_vec(),
    };
    input.splice(own, new);
    input.truncate(MAX_INPUT_BYTES);
}

/// Prints the input that a target fails on, ready for a plain test.
struct PrintOnPanic<'a>(&'a [u8]);

impl Drop for PrintOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the input was b\"{}\"", self.0.escape_ascii());
        }
    }
}

#[test]
#[should_panic(expected = "found")]
fn a_fault_behind_two_changes_is_found() {
    run_text(&["size=1"], |text| {
        assert!(!(text.starts_with("size") && text.contains('{') && text.contains('\n')), "found");
        text.starts_with("size")
    });
}
