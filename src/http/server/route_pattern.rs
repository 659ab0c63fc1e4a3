//! The pattern of a route's path. It is matched segment by segment, since the regular expressions of actix's own router
//! cost more than the rest of a small request.

use std::ops::Range;

const VARIABLES_MAX: usize = 8;

pub enum Segment {
    Literal(String),
    /// `{name}`, or `{name:this|that}`.
    Variable(&'static str, Vec<String>),
    /// `{name:*}`: the rest of the path, which may be empty.
    Rest(&'static str),
    /// `{name:pairs}`: an even number of segments, perhaps none, up to those that follow in the pattern.
    Pairs(&'static str),
}

impl Segment {
    pub fn parse(text: &str) -> Self {
        // A table is built once for each worker, and lasts as long as the process.
        match text.strip_prefix('{').and_then(|text| text.strip_suffix('}')).map(|text| &*text.to_owned().leak()) {
            None => Self::Literal(text.to_owned()),
            Some(variable) => match variable.split_once(':') {
                Some((name, "*")) => Self::Rest(name),
                Some((name, "pairs")) => Self::Pairs(name),
                Some((name, choices)) => Self::Variable(name, choices.split('|').map(str::to_owned).collect()),
                None => Self::Variable(variable, Vec::new()),
            },
        }
    }

    /// The segment as metrics and the OpenAPI document show it, like `/streams` or `/{stream}`.
    pub fn label(&self) -> String {
        match self {
            Self::Literal(word) => format!("/{word}"),
            Self::Variable(_, choices) if choices.len() == 1 => format!("/{}", choices[0]),
            Self::Variable(name, _) | Self::Rest(name) | Self::Pairs(name) => format!("/{{{name}}}"),
        }
    }
}

/// The variables of a request's path, as ranges of it.
#[derive(Clone, Default)]
pub struct Variables([(&'static str, Range<usize>); VARIABLES_MAX]);

impl Variables {
    pub fn iter(&self) -> impl Iterator<Item = &(&'static str, Range<usize>)> {
        self.0.iter().take_while(|(name, _)| !name.is_empty())
    }
}

pub fn matches(segments: &[Segment], path: &str) -> Option<Variables> {
    let (mut variables, mut count, mut end) = (Variables::default(), 0, 0);
    for (index, segment) in segments.iter().enumerate() {
        if let Segment::Pairs(name) = segment {
            let after = path[end..].rmatch_indices('/').nth(segments.len() - index - 2)?.0 + end;
            path[end..after].matches('/').count().is_multiple_of(2).then_some(())?;
            (variables.0[count], count, end) = ((*name, after.min(end + 1)..after), count + 1, after);
            continue;
        }
        let rest = path[end..].strip_prefix('/')?;
        let text = if let Segment::Rest(_) = segment {
            rest
        } else {
            &rest[..rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len())]
        };
        let range = end + 1..end + 1 + text.len();
        end = range.end;
        let name = match segment {
            Segment::Literal(literal) if literal == text => continue,
            Segment::Variable(name, choices)
                if !text.is_empty() && (choices.is_empty() || choices.iter().any(|choice| choice == text)) =>
            {
                name
            }
            Segment::Rest(name) => name,
            _ => return None,
        };
        variables.0[count] = (name, range);
        count += 1;
    }
    (end == path.len()).then_some(variables)
}
