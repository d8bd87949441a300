//! One allowance of bytes for all requests that are still arriving.
//! The limits on connections, streams and request size, multiplied together, are more memory than any machine has.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming};
use metrics::IntCounter;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::errors::Error;

pub(crate) struct Budget {
    bytes: Semaphore,
    refusals: IntCounter,
}

impl Budget {
    pub fn new(bytes: usize, refusals: IntCounter) -> Arc<Self> {
        Arc::new(Self { bytes: Semaphore::new(bytes), refusals })
    }

    pub fn meter<Inner>(self: &Arc<Self>, body: Inner) -> Metered<Inner> {
        Metered { body, budget: self.clone(), charged: 0, tab: None }
    }
}

/// A request body that is charged for what it has delivered, until it is dropped.
pub(crate) struct Metered<Inner = Incoming> {
    body: Inner,
    budget: Arc<Budget>,
    charged: usize,
    tab: Option<Arc<Tab>>,
}

/// The charge of a body that carries a stream of messages.
pub(crate) struct Tab {
    budget: Arc<Budget>,
    charged: AtomicUsize,
}

impl Tab {
    /// A message has arrived whole.
    pub fn settle(&self) {
        self.budget.bytes.add_permits(self.charged.swap(0, Ordering::Relaxed));
    }
}

impl Drop for Tab {
    fn drop(&mut self) {
        self.settle();
    }
}

impl<Inner> Metered<Inner> {
    /// Without this, a stream that lasts would use up the allowance.
    pub fn open_tab(&mut self) -> Arc<Tab> {
        self.tab.insert(Arc::new(Tab { budget: self.budget.clone(), charged: AtomicUsize::new(0) })).clone()
    }

    fn charge(&mut self, frame: Frame<Bytes>) -> Result<Frame<Bytes>, Status> {
        let length = frame.data_ref().map_or(0, Bytes::len);
        let Some(permit) =
            u32::try_from(length).ok().and_then(|length| self.budget.bytes.try_acquire_many(length).ok())
        else {
            self.budget.refusals.inc();
            return Err(Error::TooManyRequests.status());
        };
        permit.forget();
        match &self.tab {
            Some(tab) => _ = tab.charged.fetch_add(length, Ordering::Relaxed),
            None => self.charged += length,
        }
        Ok(frame)
    }
}

impl<Inner> Body for Metered<Inner>
where
    Inner: Body<Data = Bytes, Error: std::error::Error + Send + Sync + 'static> + Unpin,
{
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let next = ready!(Pin::new(&mut self.body).poll_frame(context));
        Poll::Ready(next.map(|frame| self.charge(frame.map_err(|error| Status::from_error(error.into()))?)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

impl<Inner> Drop for Metered<Inner> {
    fn drop(&mut self) {
        self.budget.bytes.add_permits(self.charged);
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::{BodyExt, Full};

    use super::*;

    #[tokio::test]
    async fn a_request_is_refused_while_others_hold_the_allowance() {
        let refusals = IntCounter::new("refusals", "refusals").unwrap();
        let budget = Budget::new(10, refusals.clone());
        let request = || budget.meter(Full::new(Bytes::from_static(b"123456")));

        let mut holder = request();
        assert!(holder.frame().await.unwrap().is_ok());
        assert_eq!(request().collect().await.unwrap_err().message(), "etcdserver: too many requests");
        assert_eq!(refusals.get(), 1);

        drop(holder);
        let mut stream = request();
        let tab = stream.open_tab();
        assert!(stream.frame().await.unwrap().is_ok());
        assert!(request().collect().await.is_err());
        tab.settle();
        assert!(request().collect().await.is_ok());
    }
}
