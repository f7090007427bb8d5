#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "datagrams.h"

#ifdef __linux__
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

/* Messages in one system call. */
#define BATCH 16
/* Datagrams that are due within this many seconds of each other leave together. */
#define QUANTUM 0.0005
/* The most that every kernel with UDP_SEGMENT takes in one message. */
#define SEGMENTS 64
#define SEGMENTED_BYTES 65000

/* Options that the headers of older C libraries lack. */
enum { OPTION_SEGMENT = 103, OPTION_GRO = 104, OPTION_MEMINFO = 55 };
typedef struct mmsghdr message;

/* Room for one control message that holds an int. */
typedef union {
    char bytes[CMSG_SPACE(sizeof(int))];
    size_t alignment;
} control;

static int set_option(int fd, int level, int name, const void *value, size_t size)
{
    return setsockopt(fd, level, name, value, (socklen_t)size) ? errno : 0;
}

static int parse_address(const char *host, const char *port, struct sockaddr_storage *address,
                         socklen_t *size)
{
    struct addrinfo *found, hints = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_DGRAM};
    if (getaddrinfo(host, port, &hints, &found))
        return EINVAL;
    memcpy(address, found->ai_addr, found->ai_addrlen);
    *size = found->ai_addrlen;
    freeaddrinfo(found);
    return 0;
}

/* ---- Sending ---- */

struct outbox {
    int fd;
    int segmenting;
    struct sockaddr_storage address;
    socklen_t address_size;
};

struct outbox *outbox_open(int fd, const char *host, const char *port)
{
    int none = 0;
    struct outbox *outbox = calloc(1, sizeof *outbox);
    if (!outbox)
        return NULL;
    if (parse_address(host, port, &outbox->address, &outbox->address_size)) {
        free(outbox);
        errno = EINVAL;
        return NULL;
    }
    outbox->fd = fd;
    outbox->segmenting = !set_option(fd, IPPROTO_UDP, OPTION_SEGMENT, &none, sizeof none);
    return outbox;
}

void outbox_close(struct outbox *outbox)
{
    free(outbox);
}

long outbox_unsent(struct outbox *outbox)
{
    int bytes = 0;
    ioctl(outbox->fd, TIOCOUTQ, &bytes);
    return bytes;
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
}

static struct timespec as_timespec(double seconds)
{
    time_t whole = (time_t)seconds;
    return (struct timespec){whole, (long)((seconds - (double)whole) * 1e9)};
}

static void sleep_for(double seconds)
{
    struct timespec time = as_timespec(seconds);
    if (seconds > 0)
        nanosleep(&time, NULL);
}

/* Returns how many of the first datagrams can go as one message. */
static size_t count_segments(const struct outbox *outbox, const uint32_t *sizes, size_t count)
{
    size_t most = outbox->segmenting && sizes[0] ? SEGMENTS : 1, taken = 1;
    while (taken < count && taken < most && sizes[taken] == sizes[0] &&
           (taken + 1) * sizes[0] <= SEGMENTED_BYTES)
        taken++;
    return taken;
}

static void ask_for_segments(struct msghdr *header, control *space, uint32_t bytes)
{
    uint16_t size = (uint16_t)bytes;
    memset(space, 0, sizeof *space);
    header->msg_control = space->bytes;
    header->msg_controllen = CMSG_SPACE(sizeof size);
    struct cmsghdr *option = CMSG_FIRSTHDR(header);
    option->cmsg_level = IPPROTO_UDP;
    option->cmsg_type = OPTION_SEGMENT;
    option->cmsg_len = CMSG_LEN(sizeof size);
    memcpy(CMSG_DATA(option), &size, sizeof size);
}

static int send_now(struct outbox *outbox, const uint8_t *data, const uint32_t *sizes, size_t count)
{
    message messages[BATCH];
    struct iovec vectors[BATCH];
    control controls[BATCH];
    size_t segments[BATCH] = {0};

    while (count) {
        unsigned ready = 0;
        for (size_t taken = 0, offset = 0; ready < BATCH && taken < count; ready++) {
            segments[ready] = count_segments(outbox, sizes + taken, count - taken);
            vectors[ready].iov_base = (void *)(data + offset);
            vectors[ready].iov_len = segments[ready] * sizes[taken];
            messages[ready].msg_hdr = (struct msghdr){
                .msg_name = &outbox->address,
                .msg_namelen = outbox->address_size,
                .msg_iov = &vectors[ready],
                .msg_iovlen = 1,
            };
            if (segments[ready] > 1)
                ask_for_segments(&messages[ready].msg_hdr, &controls[ready], sizes[taken]);
            offset += vectors[ready].iov_len;
            taken += segments[ready];
        }
        int sent = sendmmsg(outbox->fd, messages, ready, 0);
        if (sent < 0) {
            /* Segments are refused if they exceed the MTU, and by some devices. */
            int refused = errno == EINVAL || errno == EIO || errno == EMSGSIZE;
            if (refused && segments[0] > 1)
                outbox->segmenting = 0;
            else if (errno == ENOBUFS)
                sent = 1; /* A full queue has dropped the message, as any router might. */
            else if (errno != EINTR)
                return errno;
        }
        for (int i = 0; i < sent; i++) {
            data += vectors[i].iov_len;
            sizes += segments[i];
            count -= segments[i];
        }
    }
    return 0;
}

int outbox_send(struct outbox *outbox, const uint8_t *data, const uint32_t *sizes, size_t count,
                double delay, double duration)
{
    size_t total = 0, offset = 0;
    for (size_t i = 0; i < count; i++)
        total += sizes[i];
    double start = now() + delay;
    double per_byte = total ? duration / (double)total : 0;

    for (size_t first = 0; first < count;) {
        size_t end = first + 1, bytes = sizes[first];
        while (end < count && (double)bytes * per_byte < QUANTUM)
            bytes += sizes[end++];
        sleep_for(start + (double)offset * per_byte - now());
        int error = send_now(outbox, data + offset, sizes + first, end - first);
        if (error)
            return error;
        first = end;
        offset += bytes;
    }
    return 0;
}

/* ---- Receiving ---- */

/* The queue is a ring of entries, each followed by its bytes: datagrams of `segment` bytes, of
 * which the last may be shorter. */
struct entry {
    uint32_t size;
    uint32_t segment;
};

struct inbox {
    int fd;
    int wake[2]; /* a pipe, written to stop the thread */
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    /* Under the lock. The thread owns the free part of the ring, and the taker the rest. */
    size_t written, read;
    int stopping, error;
    size_t capacity;
    uint8_t staging[BATCH][MESSAGE_BYTES];
    uint8_t ring[];
};

static void ring_write(struct inbox *inbox, size_t position, const void *data, size_t size)
{
    size_t at = position % inbox->capacity;
    size_t first = size < inbox->capacity - at ? size : inbox->capacity - at;
    memcpy(inbox->ring + at, data, first);
    memcpy(inbox->ring, (const uint8_t *)data + first, size - first);
}

static void ring_read(const struct inbox *inbox, size_t position, void *data, size_t size)
{
    size_t at = position % inbox->capacity;
    size_t first = size < inbox->capacity - at ? size : inbox->capacity - at;
    memcpy(data, inbox->ring + at, first);
    memcpy((uint8_t *)data + first, inbox->ring, size - first);
}

static struct entry entry_of(message *received)
{
    struct entry entry = {received->msg_len, received->msg_len};
    struct cmsghdr *option = CMSG_FIRSTHDR(&received->msg_hdr);
    if (option && option->cmsg_level == IPPROTO_UDP && option->cmsg_type == OPTION_GRO) {
        int segment;
        memcpy(&segment, CMSG_DATA(option), sizeof segment);
        if (segment > 0 && (size_t)segment * MESSAGE_DATAGRAMS >= entry.size)
            entry.segment = (uint32_t)segment;
    }
    return entry;
}

/* Waits until the ring can take a whole batch. Returns 0 if the thread should stop instead. */
static int wait_for_room(struct inbox *inbox, size_t *position)
{
    size_t needed = BATCH * (sizeof(struct entry) + MESSAGE_BYTES);
    pthread_mutex_lock(&inbox->lock);
    while (!inbox->stopping && inbox->capacity - (inbox->written - inbox->read) < needed)
        pthread_cond_wait(&inbox->changed, &inbox->lock);
    /* An empty ring starts again at its front, so that memory is touched only under load. */
    size_t skipped = inbox->read;
    if (inbox->read != inbox->written)
        skipped -= inbox->read % inbox->capacity;
    inbox->read -= skipped;
    inbox->written -= skipped;
    *position = inbox->written;
    int stopping = inbox->stopping;
    pthread_mutex_unlock(&inbox->lock);
    return !stopping;
}

/* Moves one batch from the socket to the ring, or waits for one. */
static int drain_once(struct inbox *inbox, size_t position)
{
    message messages[BATCH];
    struct iovec vectors[BATCH];
    control controls[BATCH];
    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){inbox->staging[i], MESSAGE_BYTES};
        messages[i].msg_hdr = (struct msghdr){
            .msg_iov = &vectors[i],
            .msg_iovlen = 1,
            .msg_control = controls[i].bytes,
            .msg_controllen = sizeof controls[i].bytes,
        };
    }
    int count = recvmmsg(inbox->fd, messages, BATCH, MSG_DONTWAIT, NULL);
    if (count < 0) {
        struct pollfd events[] = {{inbox->fd, POLLIN, 0}, {inbox->wake[0], POLLIN, 0}};
        if (errno != EAGAIN && errno != EINTR)
            return errno;
        poll(events, 2, -1);
        return 0;
    }
    for (int i = 0; i < count; i++) {
        struct entry entry = entry_of(&messages[i]);
        ring_write(inbox, position, &entry, sizeof entry);
        ring_write(inbox, position + sizeof entry, inbox->staging[i], entry.size);
        position += sizeof entry + entry.size;
    }
    pthread_mutex_lock(&inbox->lock);
    inbox->written = position;
    pthread_cond_broadcast(&inbox->changed);
    pthread_mutex_unlock(&inbox->lock);
    return 0;
}

static void *drain(void *argument)
{
    struct inbox *inbox = argument;
    size_t position;
    int error = 0;
    while (!error && wait_for_room(inbox, &position))
        error = drain_once(inbox, position);
    pthread_mutex_lock(&inbox->lock);
    inbox->error = error;
    pthread_cond_broadcast(&inbox->changed);
    pthread_mutex_unlock(&inbox->lock);
    return NULL;
}

/* Starts the thread with every signal blocked, so that signals go to the program's own threads. */
static int start_thread(struct inbox *inbox)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&inbox->thread, NULL, drain, inbox);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

struct inbox *inbox_open(int fd, size_t capacity)
{
    int on = 1;
    size_t least = 2 * BATCH * (sizeof(struct entry) + MESSAGE_BYTES);
    capacity = capacity < least ? least : capacity;
    struct inbox *inbox = calloc(1, sizeof *inbox + capacity);
    if (!inbox)
        return NULL;
    if (pipe(inbox->wake)) {
        free(inbox);
        return NULL;
    }
    fcntl(inbox->wake[0], F_SETFD, FD_CLOEXEC);
    fcntl(inbox->wake[1], F_SETFD, FD_CLOEXEC);
    /* With a descriptor of its own, the thread never reads one that has been closed and reused. */
    inbox->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    inbox->capacity = capacity;
    pthread_mutex_init(&inbox->lock, NULL);
    pthread_cond_init(&inbox->changed, NULL);
    set_option(fd, IPPROTO_UDP, OPTION_GRO, &on, sizeof on);
    int error = inbox->fd < 0 ? EMFILE : start_thread(inbox);
    if (error) {
        if (inbox->fd >= 0)
            close(inbox->fd);
        close(inbox->wake[0]);
        close(inbox->wake[1]);
        free(inbox);
        errno = error;
        return NULL;
    }
    return inbox;
}

void inbox_close(struct inbox *inbox)
{
    pthread_mutex_lock(&inbox->lock);
    inbox->stopping = 1;
    pthread_cond_broadcast(&inbox->changed);
    pthread_mutex_unlock(&inbox->lock);
    while (write(inbox->wake[1], "", 1) < 0 && errno == EINTR)
        continue;
    pthread_join(inbox->thread, NULL);
    close(inbox->fd);
    close(inbox->wake[0]);
    close(inbox->wake[1]);
    pthread_cond_destroy(&inbox->changed);
    pthread_mutex_destroy(&inbox->lock);
    free(inbox);
}

long inbox_overflows(struct inbox *inbox)
{
    enum { DROPS = 8 }; /* SK_MEMINFO_DROPS */
    uint32_t counters[DROPS + 1] = {0};
    socklen_t length = sizeof counters;
    getsockopt(inbox->fd, SOL_SOCKET, OPTION_MEMINFO, counters, &length);
    return counters[DROPS];
}

int inbox_take(struct inbox *inbox, double timeout, uint8_t *data, size_t room, uint32_t *sizes,
               size_t most, size_t *count, size_t *bytes)
{
    struct timespec clock;
    clock_gettime(CLOCK_REALTIME, &clock);
    clock = as_timespec((double)clock.tv_sec + (double)clock.tv_nsec * 1e-9 + timeout);

    pthread_mutex_lock(&inbox->lock);
    if (inbox->read == inbox->written && !inbox->error && timeout > 0)
        pthread_cond_timedwait(&inbox->changed, &inbox->lock, &clock);
    size_t start = inbox->read, waiting = inbox->written - inbox->read;
    int error = inbox->error;
    pthread_mutex_unlock(&inbox->lock);

    size_t taken = 0;
    *count = *bytes = 0;
    while (taken < waiting && *bytes + MESSAGE_BYTES <= room &&
           *count + MESSAGE_DATAGRAMS <= most) {
        struct entry entry;
        ring_read(inbox, start + taken, &entry, sizeof entry);
        ring_read(inbox, start + taken + sizeof entry, data + *bytes, entry.size);
        taken += sizeof entry + entry.size;
        *bytes += entry.size;
        uint32_t left = entry.size;
        do {
            uint32_t size = left < entry.segment ? left : entry.segment;
            sizes[(*count)++] = size;
            left -= size;
        } while (left);
    }

    pthread_mutex_lock(&inbox->lock);
    inbox->read += taken;
    pthread_cond_broadcast(&inbox->changed);
    pthread_mutex_unlock(&inbox->lock);
    return taken ? 0 : error;
}
#endif
