//! Cuts SQL text into its statements, and compares them. It knows the server's quotes and comments, and nothing
//! else of the grammar.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Token {
    /// White space or a comment.
    Blank,
    Word,
    Semicolon,
    /// A string, a quoted name or a comment that the text ends within.
    Unclosed,
    Other,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Statement<'a> {
    /// From its first token up to its semicolon.
    pub text: &'a str,
    /// The line in which it begins, counted from 1.
    pub line: usize,
}

#[derive(Default)]
pub struct Script<'a> {
    /// The statements that a semicolon has ended, without the empty ones.
    pub ended: Vec<Statement<'a>>,
    /// What follows those, unless it is blank.
    pub rest: Option<Statement<'a>>,
    /// Whether the text ends within a string, a quoted name or a comment.
    pub is_unclosed: bool,
}

fn length_while(text: &str, is_part: impl Fn(char) -> bool) -> usize {
    text.find(|letter| !is_part(letter)).unwrap_or(text.len())
}

/// The length of the string or the name that `text` begins with, in which a doubled quote stands for one.
fn string_length(text: &str) -> Option<usize> {
    let (quote, mut at) = (&text[..1], 0);
    while text[at..].starts_with(quote) {
        at += text[at + 1..].find(quote)? + 2;
    }
    Some(at)
}

/// The length of a string whose quotes a backslash can escape. `text` begins with `E'`.
fn escape_string_length(text: &str) -> Option<usize> {
    let mut at = 2;
    loop {
        at += match text.as_bytes().get(at..)? {
            [] => return None,
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return Some(at + 1),
            _ => 1,
        };
    }
}

/// The length of the comment that `text` begins with. Comments nest.
fn comment_length(text: &str) -> Option<usize> {
    let (mut at, mut depth) = (2, 1_usize);
    while depth > 0 {
        (at, depth) = match text.as_bytes()[at..] {
            [] => return None,
            [b'/', b'*', ..] => (at + 2, depth + 1),
            [b'*', b'/', ..] => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

/// `None` only for an empty text.
fn first_token(text: &str) -> Option<(Token, usize)> {
    let is_of_name = |letter: char| letter.is_alphanumeric() || letter == '_';
    let quoted_length = |quote: usize| text[quote..].find(&text[..quote]).map(|length| length + 2 * quote);
    let (token, length) = match text.chars().next()? {
        ';' => (Token::Semicolon, Some(1)),
        '\'' | '"' | '`' => (Token::Other, string_length(text)),
        'E' | 'e' if text[1..].starts_with('\'') => (Token::Other, escape_string_length(text)),
        '-' if text.starts_with("--") => (Token::Blank, Some(length_while(text, |letter| letter != '\n'))),
        '/' if text.starts_with("/*") => (Token::Blank, comment_length(text)),
        '$' => match 1 + length_while(&text[1..], is_of_name) {
            tag if text[tag..].starts_with('$') => (Token::Other, quoted_length(tag + 1)),
            parameter => (Token::Other, Some(parameter)),
        },
        first if first.is_whitespace() || first == '\u{feff}' => (Token::Blank, Some(first.len_utf8())),
        first if is_of_name(first) => (Token::Word, Some(length_while(text, |next| is_of_name(next) || next == '$'))),
        first => (Token::Other, Some(first.len_utf8())),
    };
    Some(length.map_or((Token::Unclosed, text.len()), |length| (token, length)))
}

fn tokens(mut text: &str) -> impl Iterator<Item = (Token, &str)> {
    std::iter::from_fn(move || {
        let (token, length) = first_token(text)?;
        let piece;
        (piece, text) = text.split_at(length);
        Some((token, piece))
    })
}

pub fn split(text: &str) -> Script<'_> {
    let (mut script, mut at, mut line, mut begun) = (Script::default(), 0, 1, None);
    for (token, piece) in tokens(text) {
        match token {
            Token::Blank => {}
            Token::Semicolon => {
                script.ended.extend(begun.take().map(|(start, line)| Statement { text: &text[start..at], line }));
            }
            Token::Word | Token::Other | Token::Unclosed => begun = begun.or(Some((at, line))),
        }
        script.is_unclosed = token == Token::Unclosed;
        (at, line) = (at + piece.len(), line + piece.matches('\n').count());
    }
    Script { rest: begun.map(|(start, line)| Statement { text: &text[start..], line }), ..script }
}

/// The unquoted words that a statement begins with, in upper case.
pub fn leading_words(statement: &str) -> impl Iterator<Item = String> {
    let significant = tokens(statement).filter(|(token, _)| *token != Token::Blank);
    significant.map_while(|(token, word)| (token == Token::Word).then(|| word.to_uppercase()))
}

/// The tokens of a statement without its white space and comments, and with unquoted words in lower case.
pub fn normalized(statement: &str) -> impl Iterator<Item = String> {
    tokens(statement).filter_map(|(token, piece)| match token {
        Token::Blank => None,
        Token::Word => Some(piece.to_ascii_lowercase()),
        _ => Some(piece.to_owned()),
    })
}

pub fn means_the_same(a: &str, b: &str) -> bool {
    normalized(a).eq(normalized(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_semicolon_in_a_quote_or_a_comment_ends_nothing() {
        for first in [
            "SELECT 'a;''b;é'",
            r#"SELECT "a;"";", `b;`"#,
            r"SELECT 'a\'",
            r"SELECT E'a\';'';\é\\'",
            r"SELECT date'\'",
            "SELECT 1 -- it's; a comment\n",
            "SELECT /* a; /* b; */ 'c; */ 1",
            "SELECT $$a;'$$, $é$ $$; $é$",
            "SELECT $1, a$b$ - 1 / 2",
        ] {
            let text = format!("{first};next");
            let Script { ended, rest, is_unclosed } = split(&text);
            assert_eq!(ended, [Statement { text: first, line: 1 }]);
            assert_eq!((rest.unwrap().text, is_unclosed), ("next", false), "{first}");
        }
    }

    #[test]
    fn only_blanks_and_the_case_of_words_make_no_difference() {
        assert!(means_the_same("SELECT a+1 -- b\r\nFROM t", "select /* c */ A + 1 from T"));
        for (a, b) in [("'a'", "'A'"), ("'a b'", "'a  b'"), ("\"a\"", "\"A\""), ("'a''b'", "'a' 'b'"), ("a b", "ab")] {
            assert!(!means_the_same(a, b), "{a}");
        }
    }

    #[test]
    fn blanks_are_no_statements_and_count_as_lines() {
        let Script { ended, rest, .. } = split("\u{feff}; -- a\n/* b\n */ one 'c\n';;\n two; -- d");
        assert_eq!(ended, [Statement { text: "one 'c\n'", line: 3 }, Statement { text: "two", line: 5 }]);
        assert_eq!(rest, None);
    }

    #[test]
    fn what_is_not_closed_is_the_rest() {
        for text in ["a 'b;", "\"b;", r"E'b\';", r"E'\", "/* /* */;", "/*/", "$a$;$b$;", "$$$"] {
            let Script { ended, rest, is_unclosed } = split(text);
            assert!(ended.is_empty() && is_unclosed, "{text}");
            assert_eq!(rest, Some(Statement { text, line: 1 }));
        }
    }
}
