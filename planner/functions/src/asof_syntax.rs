//! Lets the parser read DuckDB's spelling of an as-of join.
//!
//! sqlparser knows only Snowflake's syntax, `ASOF JOIN r MATCH_CONDITION (…) ON …`. DuckDB's syntax puts the inequality
//! in the `ON`, and allows `LEFT`. So its tokens are rewritten to Snowflake's syntax, with a `MATCH_CONDITION` that
//! holds only a marker string: [`INNER`] or [`LEFT`].

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// The marker for `ASOF JOIN … ON`.
pub const INNER: &str = "inner";
/// The marker for `ASOF LEFT JOIN … ON`.
pub const LEFT: &str = "left";

pub(crate) fn respell(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut respelled = Vec::with_capacity(tokens.len());
    // The as-of joins whose `ON` or `USING` has not been reached yet, each with its depth in parentheses and its marker
    // (`INNER` or `LEFT`).
    let mut open: Vec<(usize, &str)> = Vec::new();
    let mut depth = 0_usize;
    let mut is_before_join = false;
    for token in tokens {
        let keyword = if let Token::Word(word) = &token.token { word.keyword } else { Keyword::NoKeyword };
        match (&token.token, keyword, open.last_mut()) {
            (Token::Whitespace(_), ..) => {}
            (_, Keyword::ASOF, _) => {
                open.push((depth, INNER));
                is_before_join = true;
            }
            (_, Keyword::LEFT, Some((_, kind))) if is_before_join => {
                *kind = LEFT;
                continue;
            }
            (_, Keyword::OUTER | Keyword::INNER, _) if is_before_join => continue,
            (_, Keyword::JOIN, _) if is_before_join => is_before_join = false,
            (_, Keyword::ON | Keyword::USING, Some((at, kind))) if *at == depth && !is_before_join => {
                let marker = Token::SingleQuotedString((*kind).to_owned());
                let added = [Token::make_keyword("MATCH_CONDITION"), Token::LParen, marker, Token::RParen];
                respelled.extend(added.map(|added| TokenWithSpan { token: added, span: token.span }));
                open.pop();
            }
            (_, Keyword::MATCH_CONDITION, Some((at, _))) if *at == depth => drop(open.pop()),
            (other, ..) => {
                // If no `JOIN` follows `asof`, the word was a name, such as a column's.
                open.pop_if(|_| std::mem::take(&mut is_before_join));
                depth =
                    (depth + usize::from(*other == Token::LParen)).saturating_sub(usize::from(*other == Token::RParen));
            }
        }
        respelled.push(token);
    }
    respelled
}
