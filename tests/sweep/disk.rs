//! Fails calls to the files of a [`Disk`].
//!
//! This binary defines the C library's file functions itself, so the linker sends the calls of both
//! Rust and SQLite here. Calls for any other file go on to the real function. Unlike `strace`, this
//! counts over all threads, and can let a call take effect before it fails.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_char, c_int, c_uint, c_void};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::plan::{Call, Plan, Site};

/// What the name of each disk's folder starts with.
const PREFIX: &str = "swept-disk-";

const EIO: c_int = 5;
const RTLD_NEXT: *mut c_void = -1isize as *mut c_void;

static DISKS: Mutex<Vec<(PathBuf, Arc<Plan>)>> = Mutex::new(Vec::new());

/// A temporary folder whose files fail as a plan says.
pub struct Disk(tempfile::TempDir);

impl Disk {
    pub fn new(plan: &Arc<Plan>) -> Self {
        let parent = std::env::temp_dir().canonicalize().unwrap();
        let folder = tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent).unwrap();
        DISKS.lock().push((folder.path().to_owned(), Arc::clone(plan)));
        Self(folder)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        DISKS.lock().retain(|(folder, _)| folder != self.path());
    }
}

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn readlink(path: *const c_char, target: *mut u8, size: usize) -> isize;
    fn __errno_location() -> *mut c_int;
}

/// How a call names its file.
enum File {
    Named(*const c_char),
    Open(c_int),
}

/// The plan of the disk that a file is on. For any other file it takes no lock and allocates
/// nothing, since it also runs between `fork` and `exec`.
///
/// # Safety
/// A name must be null or a C string.
unsafe fn plan_of(file: File) -> Option<Arc<Plan>> {
    let (mut link, mut target) = ([0u8; 32], [0u8; 512]);
    let path = match file {
        File::Named(name) if name.is_null() => return None,
        // SAFETY: the caller's promise.
        File::Named(name) => unsafe { CStr::from_ptr(name) }.to_bytes(),
        File::Open(descriptor) => {
            write!(&mut link[..], "/proc/self/fd/{descriptor}").ok()?;
            // SAFETY: `link` ends in zeros, and `target` has the size that is given.
            let length = unsafe { readlink(link.as_ptr().cast(), target.as_mut_ptr(), 512) };
            &target[..usize::try_from(length).ok()?]
        }
    };
    memchr::memmem::find(path, PREFIX.as_bytes())?;
    let (path, disks) = (Path::new(OsStr::from_bytes(path)), DISKS.lock());
    disks.iter().find(|(folder, _)| path.starts_with(folder)).map(|(_, plan)| Arc::clone(plan))
}

/// Defines C functions that ask the plan first. After each signature come the file, whether the call
/// has an effect, the result that means failure, and any result to give in place of the real call's.
macro_rules! intercept {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty:
        $file:expr, $has_effect:expr, $failure:expr $(, $instead:expr)?;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            type Real = unsafe extern "C" fn($($type),*) -> $result;
            static REAL: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
            // SAFETY: the real function has this signature, and gets the caller's own arguments.
            unsafe {
                if REAL.load(Relaxed).is_null() {
                    let name = concat!(stringify!($name), "\0");
                    REAL.store(dlsym(RTLD_NEXT, name.as_ptr().cast()), Relaxed);
                }
                let real = std::mem::transmute::<*mut c_void, Real>(REAL.load(Relaxed));
                let Some(plan) = plan_of($file) else { return real($($argument),*) };
                let call = || None$(.or(Some($instead)))?.unwrap_or_else(|| real($($argument),*));
                let name = stringify!($name).trim_end_matches("64").to_owned();
                match plan.decide(Call { site: Site::Disk, name, has_effect: $has_effect }) {
                    None => return call(),
                    Some(way) if way.takes_effect() => _ = call(),
                    Some(_) => {}
                }
                *__errno_location() = EIO;
                $failure
            }
        }
    )*};
}

type Name = *const c_char;
type Buffer = *mut c_void;

intercept! {
    fn open(path: Name, flags: c_int, mode: c_uint) -> c_int: File::Named(path), false, -1;
    fn open64(path: Name, flags: c_int, mode: c_uint) -> c_int: File::Named(path), false, -1;
    fn opendir(path: Name) -> Buffer: File::Named(path), false, std::ptr::null_mut();
    fn statx(at: c_int, path: Name, flags: c_int, mask: c_uint, to: Buffer) -> c_int:
        File::Named(path), false, -1;
    fn read(fd: c_int, to: Buffer, size: usize) -> isize: File::Open(fd), false, -1;
    fn pread64(fd: c_int, to: Buffer, size: usize, at: i64) -> isize: File::Open(fd), false, -1;
    fn write(fd: c_int, from: *const c_void, size: usize) -> isize: File::Open(fd), true, -1;
    fn pwrite64(fd: c_int, from: *const c_void, size: usize, at: i64) -> isize:
        File::Open(fd), true, -1;
    fn ftruncate64(fd: c_int, size: i64) -> c_int: File::Open(fd), true, -1;
    fn mkdir(path: Name, mode: c_uint) -> c_int: File::Named(path), true, -1;
    fn rename(from: Name, to: Name) -> c_int: File::Named(to), true, -1;
    fn linkat(at: c_int, from: Name, to_at: c_int, to: Name, flags: c_int) -> c_int:
        File::Named(to), true, -1;
    fn unlink(path: Name) -> c_int: File::Named(path), true, -1;
    fn unlinkat(fd: c_int, path: Name, flags: c_int) -> c_int: File::Open(fd), true, -1;
    // No power is lost here, so a sync has no effect that could be seen, and is not waited for.
    fn fsync(fd: c_int) -> c_int: File::Open(fd), false, -1, 0;
    fn fdatasync(fd: c_int) -> c_int: File::Open(fd), false, -1, 0;
}
