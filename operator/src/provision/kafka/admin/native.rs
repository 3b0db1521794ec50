//! Owning wrappers for librdkafka's objects, and the call pattern that all its admin calls share.

use std::{
    ffi::{CStr, CString, c_char},
    ptr::{self, NonNull},
    time::{Duration, Instant},
};

use rdkafka::{bindings as sys, error::RDKafkaErrorCode as Code};

use super::{Rejection, Reply, Session};

/// How often a wait checks whether it should end.
const SLICE_MS: i32 = 50;

/// An object of librdkafka that is destroyed on drop.
pub(super) struct Native<T> {
    pointer: NonNull<T>,
    destroy: unsafe extern "C" fn(*mut T),
}

impl<T> Native<T> {
    /// Takes what a constructor returned, which is null if it refused its arguments.
    ///
    /// # Safety
    /// `pointer` is null, or an object that nothing else owns and that `destroy` frees.
    pub(super) unsafe fn new(
        pointer: *mut T,
        destroy: unsafe extern "C" fn(*mut T),
    ) -> Reply<Self> {
        let pointer = NonNull::new(pointer).ok_or_else(|| invalid("a value is out of range"))?;
        Ok(Self { pointer, destroy })
    }

    pub(super) fn get(&self) -> *mut T {
        self.pointer.as_ptr()
    }
}

impl<T> Drop for Native<T> {
    fn drop(&mut self) {
        // SAFETY: the contract of `new`.
        unsafe { (self.destroy)(self.get()) }
    }
}

/// A call's result. What is read from it lives as long as it does.
pub(super) type Event = Native<sys::rd_kafka_event_t>;

type Options = *const sys::rd_kafka_AdminOptions_t;
type Queue = *mut sys::rd_kafka_queue_t;
type BatchCall<T> = unsafe extern "C" fn(*mut sys::rd_kafka_t, *mut *mut T, usize, Options, Queue);

impl Session<'_> {
    /// Waits until the cluster responds, or until `give_up` returns true for the elapsed time.
    pub(crate) fn ping(&self, give_up: impl Fn(Duration) -> bool) -> Reply {
        // SAFETY: `call_until` passes live objects.
        let start = |client, options, queue| unsafe {
            sys::rd_kafka_DescribeCluster(client, options, queue);
        };
        self.call_until(start, give_up).map(drop)
    }

    /// Makes a call that takes an array of `items`.
    pub(super) fn call_with<T>(&self, call: BatchCall<T>, items: &[Native<T>]) -> Reply<Event> {
        let mut pointers: Vec<_> = items.iter().map(Native::get).collect();
        // SAFETY: the items are alive, and librdkafka copies them before it returns.
        self.call(|client, options, queue| unsafe {
            call(client, pointers.as_mut_ptr(), pointers.len(), options, queue);
        })
    }

    /// Has `start` begin a call with a live client, options and queue, and waits for its result.
    pub(super) fn call(
        &self,
        start: impl FnOnce(*mut sys::rd_kafka_t, Options, Queue),
    ) -> Reply<Event> {
        self.call_until(start, |_| false)
    }

    fn call_until(
        &self,
        start: impl FnOnce(*mut sys::rd_kafka_t, Options, Queue),
        give_up: impl Fn(Duration) -> bool,
    ) -> Reply<Event> {
        let (began, timeout) = (Instant::now(), self.timeout()?);
        let millis = i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX);
        let client = self.client.native_ptr();
        // SAFETY: the client outlives the session, and each object is wrapped as it is made. The
        // queue is counted by reference, so a result that comes after it is dropped is discarded.
        unsafe {
            let any_call = sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY;
            let options = sys::rd_kafka_AdminOptions_new(client, any_call);
            let options = Native::new(options, sys::rd_kafka_AdminOptions_destroy)?;
            for set in [
                sys::rd_kafka_AdminOptions_set_request_timeout,
                sys::rd_kafka_AdminOptions_set_operation_timeout,
            ] {
                check(set(options.get(), millis, ptr::null_mut(), 0), ptr::null())?;
            }
            let queue = Native::new(sys::rd_kafka_queue_new(client), sys::rd_kafka_queue_destroy)?;
            start(client, options.get(), queue.get());
            while began.elapsed() < timeout && !give_up(began.elapsed()) {
                let event = sys::rd_kafka_queue_poll(queue.get(), SLICE_MS);
                if !event.is_null() {
                    return accept(event);
                }
            }
        }
        Err(timed_out())
    }
}

/// Takes a call's result, if it is no error.
///
/// # Safety
/// `event` is alive, and nothing else owns it.
unsafe fn accept(event: *mut sys::rd_kafka_event_t) -> Reply<Event> {
    // SAFETY: the caller's promise.
    unsafe {
        let code = sys::rd_kafka_event_error(event);
        // librdkafka 2.16 points the message of this refusal into a stack frame that has ended, and
        // would free it. So the message is not read, and the event is leaked.
        if sys::rd_kafka_event_type(event)
            == sys::RD_KAFKA_EVENT_DESCRIBEUSERSCRAMCREDENTIALS_RESULT
            && code as i32 > 0
        {
            check(code, ptr::null())?;
        }
        let event = Native::new(event, sys::rd_kafka_event_destroy)?;
        check(code, sys::rd_kafka_event_error_string(event.get()))?;
        Ok(event)
    }
}

/// The array that `get` finds in `holder`.
///
/// # Safety
/// `holder` is alive and of the sort that `get` reads. The items live as long as it does.
pub(super) unsafe fn items<H, T>(
    holder: *const H,
    get: unsafe extern "C" fn(*const H, *mut usize) -> *mut *const T,
) -> impl Iterator<Item = *const T> {
    let mut count = 0;
    // SAFETY: the caller's promise. `get` reports how many items its array has.
    let array = unsafe { get(holder, &raw mut count) };
    if array.is_null() {
        return Vec::new().into_iter();
    }
    // SAFETY: as above.
    Vec::from(unsafe { std::slice::from_raw_parts(array, count) }).into_iter()
}

/// # Safety
/// `text` is null or a live C string.
pub(super) unsafe fn string(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

/// # Safety
/// `message` is null or a live C string.
pub(super) unsafe fn check(code: sys::rd_kafka_resp_err_t, message: *const c_char) -> Reply {
    let code = Code::from(code);
    if code == Code::NoError {
        return Ok(());
    }
    // SAFETY: the caller's promise.
    let message = unsafe { string(message) }.filter(|message| !message.is_empty());
    Err(Rejection { code, message: message.unwrap_or_else(|| code.to_string()) })
}

/// # Safety
/// `error` is null, which means success, or alive.
pub(super) unsafe fn check_error(error: *const sys::rd_kafka_error_t) -> Reply {
    if error.is_null() {
        return Ok(());
    }
    // SAFETY: the caller's promise.
    unsafe { check(sys::rd_kafka_error_code(error), sys::rd_kafka_error_string(error)) }
}

pub(super) fn c_string(text: &str) -> Reply<CString> {
    CString::new(text).map_err(|_| invalid("a name or a value holds a NUL character"))
}

fn invalid(message: &str) -> Rejection {
    Rejection { code: Code::InvalidArgument, message: message.to_owned() }
}

pub(super) fn timed_out() -> Rejection {
    Rejection { code: Code::OperationTimedOut, message: "Kafka did not answer in time".to_owned() }
}
