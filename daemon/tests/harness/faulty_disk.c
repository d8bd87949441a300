// A library for LD_PRELOAD that fails or delays a process's file system calls. faulty_disk.rs builds and controls it.
//
// The settings are in a control file that the library maps. So a test can change them while the process runs, and the
// counts in the file survive a restart. Only calls through the C library are intercepted, which is how Rust's standard
// library makes them.
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

// In the order of `Call` in faulty_disk.rs.
enum call { OPEN, READ, WRITE, SYNC, LIST, RENAME, REMOVE, STAT, LOCK };

// In the order of `Field` in faulty_disk.rs.
struct orders {
    _Atomic int64_t sync_delay_microseconds;
    // One bit for each kind of call that fails.
    _Atomic int64_t calls;
    _Atomic int64_t error;
    // Of the matching calls, counted from 0 in `seen`, those from `first` to before `end` fail.
    _Atomic int64_t first;
    _Atomic int64_t end;
    _Atomic int64_t seen;
    // A shell pattern for the path, in which `*` also matches a slash.
    char pattern[PATH_MAX];
};

static struct orders *orders;

__attribute__((constructor)) static void map_orders(void) {
    const char *path = getenv("FAULTY_DISK_ORDERS");
    int file = path ? open(path, O_RDWR) : -1;
    void *mapped = file < 0 ? MAP_FAILED : mmap(NULL, sizeof *orders, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) {
        perror("faulty_disk: cannot map the file in FAULTY_DISK_ORDERS");
        abort();
    }
    close(file);
    orders = mapped;
}

static bool is_ordered(enum call call) {
    return orders && (orders->calls >> call & 1);
}

// Whether this call must fail. If so, errno is set.
static bool fails_on_path(enum call call, const char *path) {
    if (!is_ordered(call) || fnmatch(orders->pattern, path, 0) != 0) {
        return false;
    }
    int64_t number = orders->seen++;
    if (number < orders->first || number >= orders->end) {
        return false;
    }
    errno = (int)orders->error;
    return true;
}

static bool fails_on_file(enum call call, int file) {
    if (!is_ordered(call)) {
        return false;
    }
    char link[32], path[PATH_MAX];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t length = readlink(link, path, sizeof path - 1);
    if (length < 0) {
        return false;
    }
    path[length] = '\0';
    return fails_on_path(call, path);
}

// Sleeps in short steps, so that a sync in progress ends soon after the test removes the delay.
static bool sync_fails(int file) {
    const int64_t step = 10000;
    struct timespec start, now;
    clock_gettime(CLOCK_MONOTONIC, &start);
    while (orders) {
        clock_gettime(CLOCK_MONOTONIC, &now);
        int64_t waited = (now.tv_sec - start.tv_sec) * 1000000 + (now.tv_nsec - start.tv_nsec) / 1000;
        int64_t left = orders->sync_delay_microseconds - waited;
        if (left <= 0) {
            break;
        }
        usleep((useconds_t)(left < step ? left : step));
    }
    return fails_on_file(SYNC, file);
}

// The C library's own function of that name.
#define REAL(name)                                        \
    ({                                                    \
        static void *_Atomic found;                       \
        if (!found) {                                     \
            found = dlsym(RTLD_NEXT, #name);              \
        }                                                 \
        (__typeof__(&name))found;                         \
    })

int open64(const char *path, int flags, ...) {
    mode_t mode = 0;
    if ((flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE) {
        va_list rest;
        va_start(rest, flags);
        mode = va_arg(rest, mode_t);
        va_end(rest);
    }
    return fails_on_path(OPEN, path) ? -1 : REAL(open64)(path, flags, mode);
}

ssize_t read(int file, void *buffer, size_t length) {
    return fails_on_file(READ, file) ? -1 : REAL(read)(file, buffer, length);
}

ssize_t pread64(int file, void *buffer, size_t length, off64_t offset) {
    return fails_on_file(READ, file) ? -1 : REAL(pread64)(file, buffer, length, offset);
}

ssize_t write(int file, const void *data, size_t length) {
    return fails_on_file(WRITE, file) ? -1 : REAL(write)(file, data, length);
}

ssize_t pwrite64(int file, const void *data, size_t length, off64_t offset) {
    return fails_on_file(WRITE, file) ? -1 : REAL(pwrite64)(file, data, length, offset);
}

int fsync(int file) {
    return sync_fails(file) ? -1 : REAL(fsync)(file);
}

int fdatasync(int file) {
    return sync_fails(file) ? -1 : REAL(fdatasync)(file);
}

DIR *opendir(const char *path) {
    return fails_on_path(LIST, path) ? NULL : REAL(opendir)(path);
}

struct dirent64 *readdir64(DIR *folder) {
    return fails_on_file(LIST, dirfd(folder)) ? NULL : REAL(readdir64)(folder);
}

int rename(const char *from, const char *to) {
    return fails_on_path(RENAME, to) ? -1 : REAL(rename)(from, to);
}

int unlink(const char *path) {
    return fails_on_path(REMOVE, path) ? -1 : REAL(unlink)(path);
}

// After its first failure, Rust's standard library calls this with a null path to learn whether the kernel has it.
int statx(int folder, const char *path, int flags, unsigned mask, struct statx *result) {
    const char *volatile given = path;
    return given && fails_on_path(STAT, given) ? -1 : REAL(statx)(folder, path, flags, mask, result);
}

int flock(int file, int operation) {
    return fails_on_file(LOCK, file) ? -1 : REAL(flock)(file, operation);
}
