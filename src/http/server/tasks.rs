//! Runs the work of an HTTP worker so that a read of a cluster's database suspends one request and not the worker.
//! Everything that a worker runs goes through here: handlers, the tasks that they leave behind, and streamed bodies.

use std::future::poll_fn;
use std::pin::Pin;

use actix_web::body::{BodySize, BodyStream, BoxBody, MessageBody};
use actix_web::dev::ServiceResponse;
use futures_util::future::Either;
use tokio::task::JoinHandle;

use super::state::State;
use crate::storage::engine::suspend::Suspendable;

type Served = actix_web::Result<ServiceResponse>;

pub fn serve<F: Future<Output = Served> + 'static>(state: &State, answer: F) -> impl Future<Output = Served> + use<F> {
    if !state.root.cluster.is_enabled() {
        return Either::Left(answer);
    }
    Either::Right(Suspendable::new(async { Ok(answer.await?.map_body(|_, body| suspendable_body(body))) }))
}

pub fn spawn<T: 'static>(state: &State, work: impl Future<Output = T> + 'static) -> JoinHandle<T> {
    match state.root.cluster.is_enabled() {
        true => actix_web::rt::spawn(Suspendable::new(work)),
        false => actix_web::rt::spawn(work),
    }
}

fn suspendable_body(body: BoxBody) -> BoxBody {
    if body.size() != BodySize::Stream {
        return body;
    }
    let next_piece = |mut body: BoxBody| async move {
        let piece = poll_fn(|context| Pin::new(&mut body).poll_next(context)).await;
        piece.map(|piece| (piece, body))
    };
    BoxBody::new(BodyStream::new(futures_util::stream::unfold(body, move |body| Suspendable::new(next_piece(body)))))
}
