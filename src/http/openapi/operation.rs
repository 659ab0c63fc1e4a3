//! What an endpoint says about itself.

use actix_web::http::Method;

use super::shape::Shape;

pub const JSON: &str = "application/json";
pub const TEXT: &str = "text/plain";

/// Describes an endpoint. It is called for each path and method that the endpoint stands for.
pub type About = fn(Operation) -> Operation;

#[derive(Clone)]
pub struct Parameter {
    pub location: &'static str,
    pub name: &'static str,
    pub shape: Shape,
    pub description: &'static str,
    pub is_required: bool,
}

#[derive(Clone, Default)]
pub struct Response {
    pub status: u16,
    pub description: &'static str,
    /// The shapes of the body, by media type.
    pub content: Vec<(&'static str, Shape)>,
    /// The name and the description of each header.
    pub headers: Vec<(&'static str, &'static str)>,
}

#[derive(Clone, Default)]
pub struct Operation {
    pub method: Method,
    /// The path with its choices filled in, like `/v2/apps/{app}/flows/{program}/start`.
    pub path: String,
    pub choices: Vec<(&'static str, String)>,
    pub tag: &'static str,
    /// The words from which the `operationId` is made.
    pub id: String,
    pub summary: String,
    pub notes: Vec<&'static str>,
    pub parameters: Vec<Parameter>,
    pub body: Vec<(&'static str, Shape)>,
    pub is_body_optional: bool,
    pub responses: Vec<Response>,
    pub path_forms: &'static [(&'static str, &'static str)],
    pub takes_password: bool,
}

impl Operation {
    pub fn path_has(&self, text: &str) -> bool {
        self.path.contains(text)
    }

    /// What the path's last variable names: `flow` in `/flows/{program}/start`.
    pub fn owner(&self) -> &str {
        let before = self.path.rsplit_once("/{").map_or("", |(before, _)| before);
        before.rsplit('/').next().unwrap_or_default().trim_end_matches('s')
    }

    /// Sets the tag, the id's words and the summary. In the last two, `{owner}` is [`Self::owner`], `{method}` the
    /// method, and a variable with choices the one that this path has.
    pub fn is(self, tag: &'static str, id: &str, summary: &str) -> Self {
        let method = self.method.as_str().to_lowercase();
        let choices = self.choices.iter().map(|(name, choice)| (*name, choice.as_str()));
        let words: Vec<_> = choices.chain([("owner", self.owner()), ("method", &method)]).collect();
        let fill = |text: &str| {
            words.iter().fold(text.to_owned(), |text, (name, word)| text.replace(&format!("{{{name}}}"), word))
        };
        let (id, summary) = (fill(id), fill(summary));
        Self { tag, id, summary, ..self }
    }

    /// Adds words to the id if this path has `text`, to tell it from another route to the same handler.
    pub fn alias(mut self, text: &str, words: &str) -> Self {
        if self.path_has(text) {
            self.id = format!("{} {words}", self.id);
        }
        self
    }

    pub fn note(mut self, note: &'static str) -> Self {
        self.notes.push(note);
        self
    }

    /// In OpenAPI a variable is one segment. A variable that spans several is therefore shown in each of these forms,
    /// which are a piece of path and the words that it adds to the id and the summary.
    pub fn with_path_forms(self, path_forms: &'static [(&'static str, &'static str)]) -> Self {
        Self { path_forms, ..self }
    }

    /// Marks the operation as one that takes Basic credentials.
    pub fn with_password(self) -> Self {
        Self { takes_password: true, ..self }
    }

    fn parameter(
        mut self,
        location: &'static str,
        name: &'static str,
        shape: Shape,
        description: &'static str,
    ) -> Self {
        self.parameters.push(Parameter { location, name, shape, description, is_required: location == "path" });
        self
    }

    /// Describes a variable, if the path has it. This overrides the common description of a variable with that name.
    pub fn variable(self, name: &'static str, shape: Shape, description: &'static str) -> Self {
        self.parameter("path", name, shape, description)
    }

    /// Describes a query parameter. The examples of an operation's parameters must work together.
    pub fn query(self, name: &'static str, shape: Shape, description: &'static str) -> Self {
        self.parameter("query", name, shape, description)
    }

    pub fn header(self, name: &'static str, shape: Shape, description: &'static str) -> Self {
        self.parameter("header", name, shape, description)
    }

    /// Marks the last parameter as required.
    pub fn required(mut self) -> Self {
        self.parameters.last_mut().into_iter().for_each(|parameter| parameter.is_required = true);
        self
    }

    pub fn takes(self, shape: Shape) -> Self {
        self.takes_as(JSON, shape)
    }

    pub fn may_take(self, shape: Shape) -> Self {
        Self { is_body_optional: true, ..self.takes(shape) }
    }

    pub fn takes_as(mut self, media_type: &'static str, shape: Shape) -> Self {
        self.body.push((media_type, shape));
        self
    }

    /// Adds a status of success. An operation that names none answers 200.
    pub fn answers(mut self, status: u16, description: &'static str) -> Self {
        self.responses.push(Response { status, description, ..Response::default() });
        self
    }

    /// Adds the response 200 first if there is none.
    pub fn change_last_response(self, change: impl FnOnce(&mut Response)) -> Self {
        let mut amended = if self.responses.is_empty() { self.answers(200, "Success") } else { self };
        amended.responses.last_mut().map(change);
        amended
    }

    pub fn gives(self, shape: Shape) -> Self {
        self.gives_as(JSON, shape)
    }

    pub fn gives_text(self, example: &str) -> Self {
        self.gives_as(TEXT, Shape::text().example(example))
    }

    pub fn gives_as(self, media_type: &'static str, shape: Shape) -> Self {
        self.change_last_response(|response| response.content.push((media_type, shape)))
    }

    pub fn gives_header(self, name: &'static str, description: &'static str) -> Self {
        self.change_last_response(|response| response.headers.push((name, description)))
    }
}
