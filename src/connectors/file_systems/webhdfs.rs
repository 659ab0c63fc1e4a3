//! Files in HDFS, by its REST API.

use std::fs::File;
use std::io::{self, Read, Seek};

use ureq::SendBody;
use ureq::http::{Request, Response};
use url::{Position, Url};

use super::{CancellableReader, FileSystem, spool_failed};
use crate::connectors::task::Task;
use crate::connectors::{external_failure, web};
use crate::model::error::{Error, Result};

pub struct WebHdfs<'a> {
    task: &'a Task,
    agent: ureq::Agent,
    origin: String,
    user: Option<&'a str>,
}

impl<'a> WebHdfs<'a> {
    pub fn new(task: &'a Task, url: &Url, user: Option<&'a str>) -> Self {
        let scheme = if url.scheme() == "swebhdfs" { "https" } else { "http" };
        Self {
            task,
            agent: web::agent(task.timeout()),
            origin: format!("{scheme}://{}", &url[Position::BeforeHost..Position::AfterPort]),
            user,
        }
    }

    /// Fails unless the status is one of `expected`. The request gets one more time-out for each megabyte.
    fn send(
        &self,
        method: &str,
        url: &str,
        (content, size_bytes): (&mut dyn Read, u64),
        expected: &[u16],
    ) -> Result<Response<ureq::Body>> {
        self.task.check_running()?;
        let mut content = CancellableReader(self.task, content);
        let request = Request::builder().method(method).uri(url).header("Content-Type", "application/octet-stream");
        let (request, body) = (request.header("Content-Length", size_bytes), SendBody::from_reader(&mut content));
        let timeout = Some(self.task.timeout() * (1 + (size_bytes >> 20) as u32));
        let request = request
            .body(())
            .map(|head| self.agent.configure_request(head).timeout_global(timeout).build().map(|()| body));
        let mut response = self
            .agent
            .run(request.map_err(|error| external_failure("WebHDFS", &error))?)
            .map_err(|error| external_failure("WebHDFS", &error))?;
        if expected.contains(&response.status().as_u16()) {
            Ok(response)
        } else {
            Err(Error::unavailable(format!("WebHDFS answered {}", web::reason(&mut response))))
        }
    }

    fn call(
        &self,
        method: &str,
        path: &str,
        parameters: &[(&str, &str)],
        expected: &[u16],
    ) -> Result<Response<ureq::Body>> {
        let invalid = || Error::invalid("hdfs.url has no host");
        let mut url = Url::parse(&self.origin).map_err(|_| invalid())?;
        url.path_segments_mut()
            .map_err(|()| invalid())?
            .extend(["webhdfs", "v1"])
            .extend(path.split('/').filter(|part| !part.is_empty()));
        url.query_pairs_mut().extend_pairs(parameters).extend_pairs(self.user.map(|user| ("user.name", user)));
        self.send(method, url.as_str(), (&mut io::empty(), 0), expected).map_err(|error| error.at(path))
    }

    /// Runs one of the operations that answer 200 even when they fail, and checks the result in the body.
    fn change(&self, method: &str, path: &str, parameters: &[(&str, &str)]) -> Result<()> {
        let answer = self
            .call(method, path, parameters, &[200])?
            .body_mut()
            .read_to_string()
            .map_err(|error| external_failure("WebHDFS", &error))?;
        match answer.parse::<serde_json::Value>() {
            Ok(answer) if answer["boolean"] == true => Ok(()),
            _ => Err(Error::unavailable(format!("{path}: WebHDFS refused {}", parameters[0].1))),
        }
    }
}

impl FileSystem for WebHdfs<'_> {
    fn exists(&mut self, path: &str) -> Result<bool> {
        let mut response = self.call("GET", path, &[("op", "GETFILESTATUS")], &[200, 404])?;
        let answer = response.body_mut().read_to_string().map_err(|error| external_failure("WebHDFS", &error))?;
        // A gateway's own 404 says nothing of the file, and a file that is taken for gone is not written again.
        match answer.parse::<serde_json::Value>().unwrap_or_default() {
            answer if answer["FileStatus"].is_object() => Ok(true),
            answer if answer["RemoteException"]["exception"] == "FileNotFoundException" => Ok(false),
            _ => {
                Err(Error::unavailable(format!("{path}: the answer {} does not come from WebHDFS", response.status())))
            }
        }
    }

    fn make_folder(&mut self, path: &str) -> Result<()> {
        self.change("PUT", path, &[("op", "MKDIRS")])
    }

    /// The name node says to which data node the content goes.
    fn write(&mut self, path: &str, content: &mut File) -> Result<()> {
        let redirect = self.call("PUT", path, &[("op", "CREATE"), ("overwrite", "true")], &[307])?;
        let location =
            redirect.headers().get("location").and_then(|location| location.to_str().ok()).unwrap_or_default();
        let size_bytes = content.rewind().and_then(|()| content.metadata()).map_err(spool_failed)?.len();
        self.send("PUT", location, (content, size_bytes), &[201]).map(drop).map_err(|error| error.at(path))
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        self.change("PUT", from, &[("op", "RENAME"), ("destination", to)])
    }

    fn remove(&mut self, path: &str) -> Result<()> {
        self.change("DELETE", path, &[("op", "DELETE")])
    }
}
