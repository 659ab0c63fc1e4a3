//! Ends the connection of a chunked request that was answered before the end of its body.
//!
//! actix does that by itself for a body of a known length. But if a handler drops a chunked body, actix reads on with
//! no limit in size or time. So such a body is kept until the reply has been sent.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::dev::Payload;
use actix_web::http::header::TRANSFER_ENCODING;
use actix_web::web::Bytes;
use actix_web::{HttpRequest, HttpResponse};
use futures_util::{StreamExt, stream};

pub struct HeldPayload(Rc<RefCell<Payload>>);

impl HeldPayload {
    /// If the body is chunked, leaves a reader of it in its place.
    pub fn take(request: &HttpRequest, payload: &mut Payload) -> Option<Self> {
        request.headers().contains_key(TRANSFER_ENCODING).then(|| {
            let shared = Rc::new(RefCell::new(payload.take()));
            let held = Self(shared.clone());
            let reader = stream::poll_fn(move |context| shared.borrow_mut().poll_next_unpin(context));
            *payload = Payload::Stream { payload: Box::pin(reader) };
            held
        })
    }

    pub fn until_sent(self, response: HttpResponse) -> HttpResponse {
        response.map_body(|_, body| BoxBody::new(BodyHoldingPayload { body, _payload: self.0 }))
    }
}

struct BodyHoldingPayload {
    body: BoxBody,
    _payload: Rc<RefCell<Payload>>,
}

impl MessageBody for BodyHoldingPayload {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, Self::Error>>> {
        Pin::new(&mut self.body).poll_next(context)
    }
}
