/* UDP in batches, on Linux: datagrams move with sendmmsg and recvmmsg, and runs of one size cross
 * the kernel as one buffer (UDP_SEGMENT and UDP_GRO). Other systems use plain.py.
 *
 * A function that returns int returns 0, or the errno of the call that failed.
 */
#ifndef FOUNTAIN_DATAGRAMS_H
#define FOUNTAIN_DATAGRAMS_H

#include <stddef.h>
#include <stdint.h>

/* The most bytes, and the most datagrams, that one message from the kernel can hold. */
#define MESSAGE_BYTES 65536
#define MESSAGE_DATAGRAMS 128

struct outbox;
struct inbox;

#ifdef __linux__
/* Prepares to send through `fd` to a numeric address. Returns NULL and sets errno on failure. */
struct outbox *outbox_open(int fd, const char *host, const char *port);
void outbox_close(struct outbox *outbox);

/* Sends `count` datagrams that lie end to end in `data`, evenly over `duration` seconds. The
 * first is due in `delay` seconds, which is negative if it is late. */
int outbox_send(struct outbox *outbox, const uint8_t *data, const uint32_t *sizes, size_t count,
                double delay, double duration);

/* Returns the bytes that the system has taken from the socket, and has not put on the wire. */
long outbox_unsent(struct outbox *outbox);

/* Starts a thread that does nothing but move datagrams from `fd` to a queue of `capacity` bytes.
 * Returns NULL and sets errno on failure. */
struct inbox *inbox_open(int fd, size_t capacity);
void inbox_close(struct inbox *inbox);

/* Returns how often the socket's receive buffer was too full. */
long inbox_overflows(struct inbox *inbox);

/* Waits up to `timeout` seconds for datagrams, then lays as many as fit end to end in `data` and
 * their sizes in `sizes`. There must be room for one message. Only one thread may call this. */
int inbox_take(struct inbox *inbox, double timeout, uint8_t *data, size_t room, uint32_t *sizes,
               size_t most, size_t *count, size_t *bytes);

#else /* The binding still compiles, and is never imported. */
#define outbox_open(...) NULL
#define outbox_close(...)
#define outbox_send(...) 0
#define outbox_unsent(...) 0
#define inbox_open(...) NULL
#define inbox_close(...)
#define inbox_overflows(...) 0
#define inbox_take(...) 0
#endif

#endif
