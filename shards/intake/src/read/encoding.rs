//! Detects a text file's encoding: from its byte order mark, from the positions of its zero bytes, or by guessing which
//! legacy encoding (code page) decodes it to the most plausible text.

use std::io::Read;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::notes::Notes;
use super::source::SourceFile;
use crate::IntakeError;
use crate::error::quoted;

const BLOCK_BYTES: u64 = 64 << 10;

/// How many bytes of non-ASCII lines are collected to guess a code page.
const EVIDENCE_BYTES: usize = 256 << 10;

/// The encoding that a byte order mark states, or else the one that the user gave. The mark wins because it is more
/// reliable, and because one `--encoding` applies to every file of a command.
pub(super) fn stated(head: &[u8], given: Option<&'static Encoding>) -> Option<&'static Encoding> {
    Encoding::for_bom(head).map(|(marked, _)| marked).or(given)
}

/// Guesses the encoding of a file with no byte order mark: UTF-16 if its zero bytes fall on every other position, and
/// otherwise UTF-8.
pub(super) fn unmarked(head: &[u8]) -> &'static Encoding {
    let pairs = head.as_chunks::<2>().0;
    let [even, odd] = [0, 1].map(|half| pairs.iter().filter(|pair| pair[half] == 0).count());
    let mostly = |zeros: usize, others: usize| zeros * 8 > pairs.len() && zeros > others * 4;
    match (mostly(odd, even), mostly(even, odd)) {
        (true, _) => UTF_16LE,
        (_, true) => UTF_16BE,
        _ => UTF_8,
    }
}

/// Guesses the code page of a file that is not valid UTF-8. Returns `None` if the file looks more like UTF-8 with a few
/// bad bytes.
pub(super) fn code_page(source: &SourceFile, notes: &mut Notes) -> Result<Option<&'static Encoding>, IntakeError> {
    let evidence = lines_beyond_ascii(source)?;
    let (mut sound, mut unsound) = (0, 0);
    for run in evidence.utf8_chunks() {
        sound += run.valid().chars().filter(|character| !character.is_ascii()).count();
        unsound += usize::from(!run.invalid().is_empty());
    }
    if sound >= unsound {
        return Ok(None);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&evidence, false);
    let encoding = detector.guess(None, Utf8Detection::Deny);

    let (text, _) = encoding.decode_without_bom_handling(&evidence);
    let mut words = text.split(|character: char| character.is_ascii() && !character.is_ascii_alphanumeric());
    let example = quoted(words.find(|word| !word.is_ascii()).unwrap_or_default());
    notes.add(format!(
        "not UTF-8, so read as {}, which gives {example}; if that is wrong, give --encoding",
        encoding.name()
    ));
    Ok(Some(encoding))
}

fn lines_beyond_ascii(source: &SourceFile) -> Result<Vec<u8>, IntakeError> {
    let mut stream = source.stream()?;
    let mut block = Vec::new();
    let mut evidence = Vec::new();
    while evidence.len() < EVIDENCE_BYTES {
        let read = stream.by_ref().take(BLOCK_BYTES).read_to_end(&mut block).map_err(|error| source.failed(&error))?;
        // Cut after a byte below ASCII `0`. No encoding uses such a byte inside a multi-byte character, so the cut
        // never splits a character.
        let cut = block.iter().rposition(|&byte| byte < b'0').filter(|_| read > 0).map_or(block.len(), |last| last + 1);
        let lines = block[..cut].split_inclusive(|&byte| byte == b'\n' || byte == b'\r');
        evidence.extend(lines.filter(|line| !line.is_ascii()).flatten());
        block.drain(..cut);
        if read == 0 {
            evidence.push(b'\n');
            break;
        }
    }
    Ok(evidence)
}
