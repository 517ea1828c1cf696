/* The limit: a FUSE server that serves one file, `data`, and does nothing else.
 *
 *     limit FILE MOUNTPOINT copy          plain calls, for a file in tmpfs
 *     limit FILE MOUNTPOINT direct        O_DIRECT through io_uring, for a file on a disk
 *     limit FILE MOUNTPOINT copy RATE     one request at a time at RATE bytes a second, as a slow disk
 *     limit FILE MOUNTPOINT copy RATE SEEK    and SEEK seconds more unless it starts where the last one ended
 *
 * libfuse only mounts. Requests are read from /dev/fuse into a pool of slots, placed so that the data of a
 * write is page-aligned and goes to the file without a copy. It ends when it is unmounted.
 */
#define _GNU_SOURCE
#define FUSE_USE_VERSION 31
#include <err.h>
#include <errno.h>
#include <fuse.h>
#include <liburing.h>
#include <linux/fuse.h>
#include <poll.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { PAGE = 4096, LARGEST = 1 << 20, SLOTS = 64, FILE_NODE = 2, VALID_SECONDS = 3600 };

/* How long to keep asking before going to sleep. Longer polling starves a real disk's completions. */
static const double POLL_COPY_SECONDS = 100e-6, POLL_DIRECT_SECONDS = 50e-6;

struct slot {
    struct slot *next_free;
    char padding[PAGE - sizeof(void *) - sizeof(struct fuse_in_header) - sizeof(struct fuse_write_in)];
    struct fuse_in_header header;
    struct fuse_write_in transfer; /* a read's arguments begin in the same way */
    char data[LARGEST + PAGE];
};

static int channel, file;
static bool direct;
static double bytes_per_second, seek_seconds;
static uint64_t head;
static struct io_uring ring;
static struct slot *free_slots;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void release(struct slot *slot)
{
    slot->next_free = free_slots;
    free_slots = slot;
}

static void reply(struct slot *slot, int error, void *body, size_t length)
{
    struct fuse_out_header header = {sizeof header + length, -error, slot->header.unique};
    struct iovec parts[] = {{&header, sizeof header}, {body, length}};
    if (writev(channel, parts, 2) < 0 && errno != ENOENT && errno != ENODEV)
        err(1, "reply");
    release(slot);
}

static void finish_transfer(struct slot *slot, ssize_t result)
{
    struct fuse_write_out written = {.size = result};
    if (result < 0)
        reply(slot, -result, NULL, 0);
    else if (slot->header.opcode == FUSE_WRITE)
        reply(slot, 0, &written, sizeof written);
    else
        reply(slot, 0, slot->data, result);
}

static void sleep_until(double when)
{
    struct timespec time = {(time_t)when, (when - (time_t)when) * 1e9};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

static void transfer_by_copy(struct slot *slot)
{
    struct fuse_write_in *what = &slot->transfer;
    double began = bytes_per_second ? now() : 0;
    ssize_t result = 0;
    if (slot->header.opcode == FUSE_READ)
        result = pread(file, slot->data, what->size, what->offset);
    else if (slot->header.opcode == FUSE_WRITE)
        result = pwrite(file, slot->data, what->size, what->offset);
    if (bytes_per_second && result > 0) {
        sleep_until(began + result / bytes_per_second + (what->offset == head ? 0 : seek_seconds));
        head = what->offset + result;
    }
    finish_transfer(slot, result < 0 ? -errno : result);
}

static void transfer_by_ring(struct slot *slot)
{
    struct fuse_write_in *what = &slot->transfer;
    struct io_uring_sqe *entry = io_uring_get_sqe(&ring);
    if (slot->header.opcode == FUSE_READ)
        io_uring_prep_read(entry, file, slot->data, what->size, what->offset);
    else if (slot->header.opcode == FUSE_WRITE)
        io_uring_prep_write(entry, file, slot->data, what->size, what->offset);
    else
        io_uring_prep_fsync(entry, file, IORING_FSYNC_DATASYNC);
    io_uring_sqe_set_data(entry, slot);
}

static bool reap(void)
{
    struct io_uring_cqe *entry;
    bool any = false;
    for (; direct && io_uring_peek_cqe(&ring, &entry) == 0; any = true) {
        finish_transfer(io_uring_cqe_get_data(entry), entry->res);
        io_uring_cqe_seen(&ring, entry);
    }
    return any;
}

static struct fuse_attr attributes(uint64_t node)
{
    struct fuse_attr found = {.ino = node, .nlink = 1, .uid = getuid(), .gid = getgid()};
    found.mode = node == FILE_NODE ? S_IFREG | 0600 : S_IFDIR | 0700;
    found.size = node == FILE_NODE ? lseek(file, 0, SEEK_END) : 0;
    return found;
}

static void handle(struct slot *slot)
{
    switch (slot->header.opcode) {
    case FUSE_READ:
    case FUSE_WRITE:
    case FUSE_FSYNC:
        return direct ? transfer_by_ring(slot) : transfer_by_copy(slot);
    case FUSE_INIT: {
        struct fuse_init_out terms = {.major = 7, .minor = 31, .max_write = LARGEST};
        terms.flags = FUSE_ASYNC_READ | FUSE_ASYNC_DIO | FUSE_BIG_WRITES | FUSE_MAX_PAGES;
        terms.max_pages = LARGEST / PAGE;
        terms.max_background = terms.congestion_threshold = SLOTS;
        return reply(slot, 0, &terms, sizeof terms);
    }
    case FUSE_LOOKUP: {
        struct fuse_entry_out entry = {.nodeid = FILE_NODE, .attr = attributes(FILE_NODE)};
        entry.entry_valid = entry.attr_valid = VALID_SECONDS;
        bool found = strcmp((char *)&slot->transfer, "data") == 0;
        return found ? reply(slot, 0, &entry, sizeof entry) : reply(slot, ENOENT, NULL, 0);
    }
    case FUSE_GETATTR: {
        struct fuse_attr_out answer = {.attr_valid = VALID_SECONDS, .attr = attributes(slot->header.nodeid)};
        return reply(slot, 0, &answer, sizeof answer);
    }
    case FUSE_OPEN:
        return reply(slot, 0, &(struct fuse_open_out){0}, sizeof(struct fuse_open_out));
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
    case FUSE_INTERRUPT:
        return release(slot);
    default:
        return reply(slot, ENOSYS, NULL, 0);
    }
}

static bool take_request(void)
{
    struct slot *slot = free_slots;
    if (slot == NULL)
        return false;
    size_t start = offsetof(struct slot, header);
    if (read(channel, (char *)slot + start, sizeof *slot - start) < 0) {
        if (errno == ENODEV)
            exit(0);
        return false;
    }
    free_slots = slot->next_free;
    handle(slot);
    return true;
}

static void serve(double poll_seconds)
{
    double idle_since = 0;
    for (;;) {
        if (reap() | take_request()) {
            idle_since = 0;
            continue;
        }
        if (direct && io_uring_sq_ready(&ring))
            io_uring_submit(&ring);
        if (idle_since == 0) {
            idle_since = now();
        } else if (now() - idle_since >= poll_seconds) {
            struct pollfd events[] = {{free_slots ? channel : -1, POLLIN}, {ring.ring_fd, POLLIN}};
            poll(events, direct ? 2 : 1, -1);
            idle_since = 0;
        }
    }
}

int main(int count, char **arguments)
{
    if (count < 4)
        errx(2, "usage: limit FILE MOUNTPOINT (copy [RATE [SEEK]] | direct)");
    direct = strcmp(arguments[3], "direct") == 0;
    bytes_per_second = count > 4 ? atof(arguments[4]) : 0;
    seek_seconds = count > 5 ? atof(arguments[5]) : 0;
    prctl(PR_SET_TIMERSLACK, 1);
    if ((file = open(arguments[1], O_RDWR | (direct ? O_DIRECT : 0))) < 0)
        err(1, "%s", arguments[1]);
    if (direct && (errno = -io_uring_queue_init(SLOTS, &ring, 0)))
        err(1, "io_uring");
    for (int made = 0; made < SLOTS; made++)
        release(aligned_alloc(PAGE, sizeof(struct slot)));
    if ((channel = fuse_open_channel(arguments[2], "fsname=limit")) < 0)
        errx(1, "cannot mount %s", arguments[2]);
    fcntl(channel, F_SETFL, O_NONBLOCK);
    serve(bytes_per_second ? 0 : direct ? POLL_DIRECT_SECONDS : POLL_COPY_SECONDS);
}
