//! Admits a request, and passes it to gRPC, the JSON gateway or the probes.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Request, Response, StatusCode, Version};
use tokio::sync::Semaphore;
use tonic::Status;
use tonic::body::Body;

use crate::budget::Budget;
use crate::calls::service::Service;
use crate::errors::Error;
use crate::faces::{grpc, json, probes};
use crate::limits;

pub(crate) type Answer = Response<Body>;

/// These wait for another client, so they have no deadline, and count as streams.
const WAITING_CALLS: [&str; 4] = ["Lock/Lock", "Election/Campaign", "/lock/lock", "/election/campaign"];

pub(crate) struct Router {
    pub service: Arc<Service>,
    in_progress: Semaphore,
    arriving: Arc<Budget>,
}

impl Router {
    pub fn new(service: Service) -> Self {
        let refusals = service.metrics.request_refusals.with_label_values(&[Error::TooManyRequests.reason()]);
        Self {
            service: Arc::new(service),
            in_progress: Semaphore::new(limits::REQUESTS_IN_PROGRESS),
            arriving: Budget::new(limits::ARRIVING_BYTES, refusals),
        }
    }

    pub async fn answer(&self, request: Request<Incoming>) -> Answer {
        let request = request.map(|body| self.arriving.meter(body));
        // Over HTTP/1.1 the gateway takes any content type, even gRPC's.
        let is_grpc = request.version() == Version::HTTP_2
            && request.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        let waits = WAITING_CALLS.iter().any(|call| request.uri().path().ends_with(call));
        if is_grpc {
            self.admit(waits, grpc::answer(&self.service, request)).await.unwrap_or_else(Status::into_http)
        } else if json::call_name(request.uri().path()).is_some() {
            // Boxed, so that gRPC calls do not carry this larger future around.
            let call = Box::pin(json::answer(&self.service, request));
            self.admit(waits, call).await.unwrap_or_else(|status| json::failure(&status))
        } else {
            // Probes skip admission, so that a supervisor does not take a busy member for a dead one.
            Box::pin(probes::answer(&self.service.node, request.uri())).await
        }
    }

    async fn admit(&self, waits: bool, call: impl Future<Output = Result<Answer, Status>>) -> Result<Answer, Status> {
        if waits {
            let _place = self.service.stream_place()?;
            return call.await;
        }
        let _place = self.in_progress.try_acquire().map_err(|_| self.service.refuse(Error::TooManyRequests))?;
        tokio::time::timeout(limits::REQUEST_DEADLINE, call).await.map_err(|_| self.service.refuse(Error::TimedOut))?
    }
}

pub(crate) fn plain_answer(code: StatusCode, content_type: &'static str, body: Bytes) -> Answer {
    let mut answer = Response::new(Body::new(Full::new(body)));
    *answer.status_mut() = code;
    answer.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    answer
}
