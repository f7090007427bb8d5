/* Reads or writes one small file whole. A call that meets anything unusual does nothing and returns
   false, and the caller then takes its general way, which knows what to make of each error. */
#ifndef FOUNTAIN_SMALL_FILES_H
#define FOUNTAIN_SMALL_FILES_H

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    const char *name; /* in `folder`, or a whole path if that is negative; UTF-8 on Windows */
    uint8_t *content;
    int64_t size;
    int64_t mtime_ns; /* not negative */
    int64_t uid, gid; /* in writing, -1 leaves one as it is */
    uint64_t inode;
    uint32_t mode; /* the permissions */
    uint32_t links;
} small_file;

/* Reads a plain file of at most `limit` bytes into `content`, which has room for one byte more,
   and fills in the other fields. Fails for a link, a file with an ACL that may matter, and a file
   that changes meanwhile. */
bool small_file_read(int folder, small_file *file, int64_t limit);

/* Creates a file that must not exist, with its content, owner, time and mode. */
bool small_file_write(int folder, const small_file *file, bool sync);

#endif
