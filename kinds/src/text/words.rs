//! Splits text into words that differ neither by case nor by compatibility form.
//!
//! The words are stored, so a change here or in the Unicode tables changes the format.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

/// Folded text can be 11 times as long, so it is split at the first space after this many bytes.
const PIECE_BYTES: usize = 64 << 10;

/// Calls `visit` with each word, and with whether it touches the word before it, as the characters
/// of Chinese do.
pub fn each(text: &str, mut visit: impl FnMut(&str, bool)) {
    let mut split = |folded: &str| {
        let mut end = None;
        for (start, word) in folded.unicode_word_indices() {
            // A stray combining mark takes the spaces before it into its word.
            visit(word.trim_start(), end == Some(start));
            end = Some(start + word.len());
        }
    };
    if text.is_ascii() {
        return split(&text.to_ascii_lowercase());
    }
    // Unicode's compatibility caseless match (D146), composed again at the end.
    let visible = text.chars().filter(|&character| !is_invisible(character));
    let folded = visible.stream_safe().nfd().default_case_fold().nfkd().default_case_fold().nfkc();
    let mut piece = String::new();
    for character in folded {
        if character == ' ' && piece.len() >= PIECE_BYTES {
            split(&piece);
            piece.clear();
        }
        piece.push(character);
    }
    split(&piece);
}

/// Soft hyphens, joiners, direction marks and variation selectors, which sit unseen inside words.
fn is_invisible(character: char) -> bool {
    matches!(character, '\u{AD}' | '\u{200C}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}'
        | '\u{2066}'..='\u{2069}' | '\u{FE00}'..='\u{FE0F}' | '\u{FEFF}' | '\u{E0100}'..='\u{E01EF}')
}
