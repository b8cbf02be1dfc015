//! Amounts as people write them: signs before or after, brackets, currencies, and separators between thousands.

use std::borrow::Cow;

use super::number::{DecimalMark, Number, all_digits};

const SYMBOLS: &str = "$€£¥₹₽₩₪₺₫₴₦₱฿₿￥円元";

/// The currency codes and abbreviations that may stand beside an amount. Accepting any three capitals would also accept
/// `MIO` or `PCT`, which change the number's magnitude.
const CURRENCIES: &str = "AED ARS AUD BDT BGN BHD BRL BTC CAD CHF CLP CNH CNY COP CZK DKK EGP ETH EUR GBP GHS HKD HUF IDR \
    ILS INR ISK JPY KES KRW KWD KZT LKR MAD MXN MYR NGN NOK NZD OMR PEN PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB \
    TRY TWD TZS UAH UGX USD USDT VND XAF XOF ZAR A$ AU$ C$ CA$ HK$ MX$ NT$ NZ$ R$ S$ US$ Fr. Fr SFr. kr. kr Kr. Kr Kč zł \
    Ft lei R Rs. Rs Rp RM TL руб.";

/// An amount split into its parts, before its decimal mark is known.
#[derive(Debug)]
pub(in crate::read) struct Amount<'a> {
    negative: bool,
    /// The number as written, without its sign, currency or exponent: digits, thousands separators and decimal mark.
    figures: &'a str,
    exponent: i16,
    pub currency: Option<&'a str>,
    /// Whether the sign is written as `CR` (credit) or `DR` (debit).
    pub lettered: bool,
}

impl<'a> Amount<'a> {
    /// Separates the digits from the sign and the currency around them. A credit (`CR`) is negative, following the
    /// convention that an amount is debit minus credit.
    pub fn parse(cell: &'a str) -> Option<Self> {
        let first = cell.find(|c: char| c.is_ascii_digit())?;
        let end = cell.rfind(|c: char| c.is_ascii_digit())? + 1;
        // In `.5` the point is part of the number, but in `kr.5` it is part of the currency.
        let bare_mark = cell[..first].strip_suffix(['.', ',']).filter(|rest| !rest.ends_with(char::is_alphabetic));
        let start = bare_mark.map_or(first, str::len);
        let (figures, exponent) = match cell[start..end].split_once(['e', 'E']) {
            Some((figures, exponent)) => (figures, exponent.parse().ok()?),
            None => (&cell[start..end], 0),
        };
        let mut amount = Self { negative: false, figures, exponent, currency: None, lettered: false };

        let mut signs = 0;
        let mut brackets = [0, 0];
        let after = if &cell[end..] == "." { "" } else { &cell[end..] };
        for (side, mut rest) in [&cell[..start], after].into_iter().enumerate() {
            // Refuse `12.-`, which is ambiguous: it means 12.00 in several countries, and -12 in some ledgers.
            if rest.starts_with(['.', ',']) {
                return None;
            }
            while let Some(token) = next_token(&mut rest) {
                match token {
                    "+" => signs += 1,
                    "-" | "−" | "–" => {
                        signs += 1;
                        amount.negative = true;
                    }
                    "(" if side == 0 => {
                        signs += 1;
                        brackets[0] += 1;
                        amount.negative = true;
                    }
                    ")" if side == 1 => brackets[1] += 1,
                    "CR" | "Cr" | "cr" => {
                        signs += 1;
                        amount.negative = true;
                        amount.lettered = true;
                    }
                    "DR" | "Dr" | "dr" | "DB" => {
                        signs += 1;
                        amount.lettered = true;
                    }
                    _ if amount.currency.is_none() && is_currency(token) => amount.currency = Some(token),
                    _ => return None,
                }
            }
        }
        (signs <= 1 && brackets[0] == brackets[1]).then_some(amount)
    }

    /// The value when `mark` is the decimal mark, or `None` if the thousands separators are then in the wrong places.
    pub fn read(&self, mark: DecimalMark) -> Option<Number<'a>> {
        let (whole, fraction) = self.figures.split_once(mark.character()).unwrap_or((self.figures, ""));
        let whole = all_digits(fraction).then(|| ungrouped(whole))??;
        Some(Number { negative: self.negative, whole, fraction, exponent: self.exponent.into() })
    }
}

/// Whether a cell is an amount with either decimal mark.
pub(in crate::read) fn is_amount(cell: &str) -> bool {
    Amount::parse(cell).is_some_and(|amount| DecimalMark::ALL.iter().any(|&mark| amount.read(mark).is_some()))
}

fn next_token<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let stands_alone = |c: char| matches!(c, '+' | '-' | '−' | '–' | '(' | ')');
    let text = rest.trim_start();
    let first = text.chars().next()?;
    let end = match stands_alone(first) {
        true => first.len_utf8(),
        false => text.find(|c: char| c.is_whitespace() || stands_alone(c)).unwrap_or(text.len()),
    };
    *rest = &text[end..];
    Some(&text[..end])
}

fn is_currency(token: &str) -> bool {
    (token.chars().count() == 1 && SYMBOLS.contains(token)) || CURRENCIES.split(' ').any(|known| known == token)
}

/// Removes the thousands separators from the digits before the decimal mark. The groups must be of three digits, or
/// Indian (`12,34,567`).
fn ungrouped(whole: &str) -> Option<Cow<'_, str>> {
    let Some(separator) = whole.chars().find(|c| !c.is_ascii_digit()) else { return Some(whole.into()) };
    let groups: Vec<_> = whole.split(separator).collect();
    let [first, middle @ .., last] = groups.as_slice() else { return None };
    let in_groups_of = |size| (1..=size).contains(&first.len()) && middle.iter().all(|group| group.len() == size);
    let sound = matches!(separator, '.' | ',' | ' ' | '\'' | '’' | '\u{a0}' | '\u{202f}' | '\u{2009}')
        && groups.iter().all(|group| all_digits(group))
        && !first.starts_with('0')
        && last.len() == 3
        && (in_groups_of(3) || (separator == ',' && in_groups_of(2)));
    sound.then(|| groups.concat().into())
}
