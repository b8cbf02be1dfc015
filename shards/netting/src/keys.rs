//! Functions that build matching keys, which a plan's SQL expressions can call. Each appends to a buffer, which avoids
//! an allocation for each row.

/// Appends a key for a list of parts. Two lists get the same key if and only if their parts are equal.
///
/// Each part is written as a netstring, such as `5:hello,`, so its text cannot be mistaken for a separator or removed
/// by trimming.
pub fn tuple_key<'a>(parts: impl IntoIterator<Item = &'a str>, out: &mut String) {
    for part in parts {
        push_decimal(part.len(), out);
        out.push(':');
        out.push_str(part);
        out.push(',');
    }
}

/// Appends a key that is the same for `a, b` and `b, a`, and for no other pair.
pub fn pair_key(a: &str, b: &str, out: &mut String) {
    tuple_key(if a <= b { [a, b] } else { [b, a] }, out);
}

/// Appends the letters and digits of `text`, upper-cased. Returns false if there are none, in which case the key is
/// null.
pub fn normalize_ref(text: &str, out: &mut String) -> bool {
    let before = out.len();
    out.extend(text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_uppercase));
    out.len() > before
}

#[inline]
fn push_decimal(number: usize, out: &mut String) {
    if number >= 10 {
        push_decimal(number / 10, out);
    }
    out.push(char::from(b'0' + (number % 10) as u8));
}
