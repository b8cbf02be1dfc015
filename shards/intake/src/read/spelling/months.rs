//! The names of months in English, German, French, Spanish, Portuguese, Italian and Dutch.

const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero janeiro gennaio januari",
    "february februar février fevrier febrero fevereiro febbraio februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dezembro dicembre",
];

const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// The month's number, from 1, if exactly one month has a name that starts with the lower-case `word`.
pub(super) fn month(word: &str) -> Option<u32> {
    let mut fitting = (1..).zip(MONTHS).filter(|(_, names)| abbreviates(word, names));
    let (number, _) = fitting.next()?;
    fitting.next().is_none().then_some(number)
}

/// Whether a lower-case word in a date can be ignored, such as `monday` or the `th` of `5th`.
pub(super) fn is_filler(word: &str) -> bool {
    matches!(word, "st" | "nd" | "rd" | "th" | "er" | "of" | "de") || abbreviates(word, WEEKDAYS)
}

fn abbreviates(word: &str, names: &str) -> bool {
    word.chars().count() >= 3 && names.split(' ').any(|name| name.starts_with(word))
}
