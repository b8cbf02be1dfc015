//! Backsight's SQL dialect: parses text into a syntax tree, limits its size, and refuses unsupported statements.

use std::any::TypeId;

use backsight_runtime::{QueryError, Result, error_texts, refuse};
use datafusion::sql::sqlparser::ast::{ColumnOption, ColumnOptionDef, Expr, ExprWithAlias, ObjectType, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, Precedence};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use itertools::Itertools;

const MAX_BYTES: usize = 1 << 20;

/// The most operators and keywords in a statement. `a + b + …` parses to a tree as deep as the text is long, and every
/// later pass recurses through that tree.
const MAX_OPERATORS: usize = 4096;

/// The most parameters in a statement.
const MAX_PARAMETERS: usize = 65_535;

/// DataFusion's own dialect, with version clauses, and with `->>` binding tighter than `=` as it does in PostgreSQL.
#[derive(Debug)]
struct Backsight;

macro_rules! supports {
    ($($feature:ident),* $(,)?) => { $(fn $feature(&self) -> bool { true })* };
}

impl Dialect for Backsight {
    fn dialect(&self) -> TypeId {
        TypeId::of::<GenericDialect>()
    }

    fn is_delimited_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_delimited_identifier_start(character)
    }

    fn is_identifier_start(&self, character: char) -> bool {
        character.is_alphabetic() || character == '_'
    }

    fn is_identifier_part(&self, character: char) -> bool {
        character.is_alphanumeric() || character == '_' || character == '$'
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        match precedence {
            Precedence::PgOther => GenericDialect.prec_value(Precedence::PlusMinus) - 1,
            other => GenericDialect.prec_value(other),
        }
    }

    /// Parses two operators that sqlparser gets wrong. It would read `a IS DISTINCT FROM b AND c` as
    /// `a IS DISTINCT FROM (b AND c)`, and would reject an `IN` list that starts with a subquery and has more items.
    fn parse_infix(&self, parser: &mut Parser<'_>, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        use Keyword::{DISTINCT, FROM, IS, NOT};
        if is_in_list_of_groups(parser) {
            return Some(in_list(parser, left));
        }
        let operator = match () {
            _ if parser.parse_keywords(&[IS, DISTINCT, FROM]) => Expr::IsDistinctFrom,
            _ if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) => Expr::IsNotDistinctFrom,
            _ => return None,
        };
        Some(parser.parse_subexpr(precedence).map(|right| operator(Box::new(left.clone()), Box::new(right))))
    }

    supports!(
        allow_extract_single_quotes,
        support_map_literal_syntax,
        supports_array_typedef_with_brackets,
        supports_bitwise_shift_operators,
        supports_dictionary_syntax,
        supports_explain_with_utility_options,
        supports_filter_during_aggregation,
        supports_from_first_select,
        supports_group_by_expr,
        supports_left_associative_joins_without_parens,
        supports_nested_comments,
        supports_order_by_all,
        supports_parens_around_table_factor,
        supports_projection_trailing_commas,
        supports_select_wildcard_except,
        supports_select_wildcard_exclude,
        supports_select_wildcard_replace,
        supports_string_escape_constant,
        supports_struct_literal,
        supports_table_versioning,
        supports_unicode_string_literal,
        supports_window_clause_named_window_reference,
        supports_window_function_null_treatment_arg,
    );
}

/// Whether the parser is at `IN ((…), …)`, a list whose first item is in parentheses. If that item is a subquery,
/// sqlparser would accept no more items after it.
fn is_in_list_of_groups(parser: &Parser<'_>) -> bool {
    use Keyword::{EXCEPT, FETCH, IN, INTERSECT, LIMIT, NOT, OFFSET, ORDER, UNION};
    let is =
        |token: &Token, keywords: &[Keyword]| matches!(token, Token::Word(word) if keywords.contains(&word.keyword));
    let rest = (parser.index()..).map(|at| &parser.token_at(at).token).take_while(|token| **token != Token::EOF);
    let mut rest = rest.filter(|token| !matches!(token, Token::Whitespace(_))).peekable();
    rest.next_if(|token| is(token, &[NOT]));
    if !matches!(rest.next_array(), Some([word, Token::LParen, Token::LParen]) if is(word, &[IN])) {
        return false;
    }
    let mut depth = 1;
    let mut after_group = rest.skip_while(|token| {
        let is_within = depth > 0;
        depth += i32::from(**token == Token::LParen) - i32::from(**token == Token::RParen);
        is_within
    });
    let continues_query = |token| is(token, &[UNION, EXCEPT, INTERSECT, ORDER, LIMIT, OFFSET, FETCH]);
    after_group.next().is_some_and(|token| *token != Token::RParen && !continues_query(token))
}

fn in_list(parser: &mut Parser<'_>, tested: &Expr) -> Result<Expr, ParserError> {
    let negated = parser.parse_keyword(Keyword::NOT);
    parser.expect_keyword_is(Keyword::IN)?;
    parser.expect_token(&Token::LParen)?;
    let list = parser.parse_comma_separated(Parser::parse_expr)?;
    parser.expect_token(&Token::RParen)?;
    Ok(Expr::InList { expr: Box::new(tested.clone()), list, negated })
}

/// Converts sqlparser's error to a `QueryError` with a line and column. sqlparser gives the position only in its
/// message, and gives none for an unexpected end of input, which is reported at the end of `sql`.
fn syntax(error: impl Into<ParserError>, sql: &str) -> QueryError {
    let (ParserError::TokenizerError(problem) | ParserError::ParserError(problem)) = error.into() else {
        return QueryError::Invalid("the SQL is nested too deeply".to_owned());
    };
    let lines = sql.trim_end().lines().count();
    let last = sql.trim_end().lines().last().unwrap_or_default();
    let end = if error_texts::is_unexpected_end(&problem) { (lines, last.chars().count() + 1) } else { (0, 0) };
    let (problem, line, column) =
        error_texts::split_position(&problem).unwrap_or((&problem, end.0 as u64, end.1 as u64));
    QueryError::Invalid(problem.to_owned()).at_position(line, column)
}

/// The tokens, with each `?` numbered, and how many parameters there are.
fn tokenize(text: &str) -> Result<(Vec<TokenWithSpan>, usize)> {
    if text.len() > MAX_BYTES {
        refuse!("SQL may have at most 1 MiB");
    }
    let mut tokens = Vec::<TokenWithSpan>::new();
    let mut operators = 0;
    let mut unnamed = 0;
    let mut highest = 0;
    for TokenWithSpan { token, span } in
        Tokenizer::new(&Backsight, text).tokenize_with_location().map_err(|error| syntax(error, text))?
    {
        let starts_value = tokens.iter().rfind(|earlier| !matches!(earlier.token, Token::Whitespace(_)));
        let starts_value = starts_value.is_none_or(|earlier| matches!(earlier.token, Token::Comma | Token::LParen));
        let mut push = |token| tokens.push(TokenWithSpan { token, span });
        match token {
            Token::Placeholder(name) if name == "?" => {
                unnamed += 1;
                push(Token::Placeholder(format!("${unnamed}")));
            }
            Token::Placeholder(name) => {
                let number = name
                    .strip_prefix('$')
                    .and_then(|number| number.parse().ok())
                    .filter(|number| (1..=MAX_PARAMETERS).contains(number));
                highest = highest.max(number.ok_or_else(|| {
                    syntax(ParserError::ParserError(format!("a parameter is ? or $1, not {name}{}", span.start)), text)
                })?);
                push(Token::Placeholder(name));
            }
            // A number with a point is an exact decimal, and one with an exponent is a float.
            Token::Number(digits, _) if digits.contains(['e', 'E']) => {
                let [cast, into, double] = ["CAST", "AS", "DOUBLE"].map(Token::make_keyword);
                [cast, Token::LParen, Token::SingleQuotedString(digits), into, double, Token::RParen]
                    .into_iter()
                    .for_each(push);
            }
            token => {
                operators += usize::from(!starts_value && is_operator(&token));
                push(token);
            }
        }
    }
    match (operators > MAX_OPERATORS, unnamed, highest) {
        (true, ..) => refuse!("SQL may have at most {MAX_OPERATORS} operators and keywords"),
        (_, 1.., 1..) => refuse!("a statement's parameters are all ? or all like $1"),
        _ => Ok((crate::asof_syntax::respell(tokens), highest.max(unnamed))),
    }
}

fn is_operator(token: &Token) -> bool {
    match token {
        Token::Word(word) => word.keyword != Keyword::NoKeyword,
        Token::Whitespace(_)
        | Token::Comma
        | Token::LParen
        | Token::RParen
        | Token::Number(..)
        | Token::SingleQuotedString(_) => false,
        _ => true,
    }
}

/// Parses one statement of a supported kind, and counts its parameters.
pub fn statement(text: &str) -> Result<(Statement, usize)> {
    let (tokens, parameters) = tokenize(text)?;
    let mut parser = Parser::new(&Backsight).with_tokens_with_locations(tokens);
    let keyword =
        |at| if let Token::Word(word) = parser.peek_nth_token(at).token { word.keyword } else { Keyword::NoKeyword };
    // Refuse these by name. The parser does not know their syntax, and would report a misleading syntax error.
    match [keyword(0), keyword(1)] {
        _ if parser.peek_token().token == Token::EOF => refuse!("there is no SQL statement"),
        [Keyword::COPY | Keyword::SET, _] => return Err(unsupported(&parser.peek_token().to_string())),
        [Keyword::PIVOT, _] => refuse!("PIVOT follows a table, as in FROM t PIVOT (sum(x) FOR k IN ('a', 'b'))"),
        [Keyword::CREATE, Keyword::EXTERNAL] => return Err(unsupported("CREATE EXTERNAL TABLE")),
        _ => {}
    }
    let statement = parser.parse_statement().map_err(|error| syntax(error, text))?;
    while parser.consume_token(&Token::SemiColon) {}
    match parser.peek_token() {
        next if next.token == Token::EOF => check_kind(&statement).map(|()| (statement, parameters)),
        next => parser.expected("the end of the one statement", next).map_err(|error| syntax(error, text)),
    }
}

fn check_kind(statement: &Statement) -> Result<()> {
    use Statement::*;
    let is_not_null = |defined: &ColumnOptionDef| matches!(defined.option, ColumnOption::NotNull);
    match statement {
        Explain { statement, .. } if !matches!(**statement, Query(_)) => refuse!("EXPLAIN takes a query"),
        CreateTable(create) if create.location.is_some() => Err(unsupported("CREATE EXTERNAL TABLE")),
        CreateTable(create) if create.columns.iter().flat_map(|column| &column.options).any(is_not_null) => {
            refuse!("any column may hold null; leave out NOT NULL")
        }
        Drop { object_type: ObjectType::Table, names, .. } if names.len() == 1 => Ok(()),
        Query(_)
        | Explain { .. }
        | ExplainTable { .. }
        | ShowTables { .. }
        | ShowColumns { .. }
        | ShowFunctions { filter: None }
        | CreateTable(_)
        | Insert(_) => Ok(()),
        other => {
            let text = other.to_string();
            let words = if matches!(text.split(' ').next(), Some("CREATE" | "DROP" | "SHOW")) { 2 } else { 1 };
            Err(unsupported(&text.split(' ').take(words).join(" ")))
        }
    }
}

/// The error for a kind of statement that Backsight does not have.
pub fn unsupported(what: &str) -> QueryError {
    QueryError::Invalid(format!(
        "{} is not supported; the statements are SELECT, EXPLAIN, DESCRIBE, SHOW TABLES, CREATE TABLE, INSERT and DROP TABLE",
        what.to_uppercase()
    ))
}

/// Parses one expression, with an optional `AS name`.
pub fn expression(text: &str) -> Result<ExprWithAlias> {
    let (tokens, parameters) = tokenize(text)?;
    if parameters > 0 {
        refuse!("a plan has no parameters");
    }
    let mut parser = Parser::new(&Backsight).with_tokens_with_locations(tokens);
    let mut expression = parser.parse_expr_with_alias().map_err(|error| syntax(error, text))?;
    parser.expect_token(&Token::EOF).map_err(|error| syntax(error, text))?;
    super::syntax::check(&mut expression.expr).map(|()| expression)
}

/// A statement's first word in capitals, or an empty string if it starts with no word.
pub fn first_word(statement: &str) -> String {
    let mut tokens = Vec::new();
    // Only the first token matters. The parser reports any later mistake.
    let _ = Tokenizer::new(&Backsight, statement).tokenize_with_location_into_buf(&mut tokens);
    match tokens.into_iter().map(|token| token.token).find(|token| !matches!(token, Token::Whitespace(_))) {
        Some(Token::Word(word)) => word.value.to_uppercase(),
        _ => String::new(),
    }
}

/// The statements of a script, each without its semicolon, and whatever follows the last semicolon.
pub fn split_statements(script: &str) -> (Vec<&str>, &str) {
    let mut tokens = Vec::new();
    // Ignore errors: an unclosed quote or comment only means that the script is not complete yet.
    let _ = Tokenizer::new(&Backsight, script).tokenize_with_location_into_buf(&mut tokens);
    let lines: Vec<_> = std::iter::once(0).chain(script.match_indices('\n').map(|(at, _)| at + 1)).collect();
    let mut statements = Vec::new();
    let mut start = 0;
    let mut is_blank = true;
    for TokenWithSpan { token, span } in &tokens {
        if *token != Token::SemiColon {
            is_blank &= matches!(token, Token::Whitespace(_));
            continue;
        }
        let line = lines[span.start.line as usize - 1];
        let end = line + script[line..].chars().take(span.start.column as usize - 1).map(char::len_utf8).sum::<usize>();
        statements.extend((!is_blank).then(|| script[start..end].trim()));
        (start, is_blank) = (end + 1, true);
    }
    let rest = &script[start..];
    let is_comment = is_blank && Tokenizer::new(&Backsight, rest).tokenize().is_ok();
    (statements, if is_comment { "" } else { rest })
}

#[test]
fn a_script_splits_at_semicolons_outside_quotes_and_comments() {
    assert_eq!(split_statements("SELECT 'é;'; -- ;\n;SELECT\n 2;\n-- end"), (vec!["SELECT 'é;'", "SELECT\n 2"], ""));
    assert_eq!(split_statements("SELECT 1; 'open;"), (vec!["SELECT 1"], " 'open;"));
}
