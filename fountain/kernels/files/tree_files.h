/* Looks at, or reads, one ordinary entry of a protected tree. A call that meets anything unusual
   returns false, and the caller then goes through storage/, which knows what each error means.
   On Windows it always does: a listing there lacks the link counts, and a read that is to reach
   the medium must be aligned. */
#ifndef FOUNTAIN_TREE_FILES_H
#define FOUNTAIN_TREE_FILES_H

#include <stdbool.h>
#include <stdint.h>

enum { KIND_BITS = 0170000, KIND_FILE = 0100000, KIND_FOLDER = 0040000, KIND_LINK = 0120000 };
enum { TARGET_ROOM = 4096 };

/* The values that `Tree.add` of format/repair_file/tree.py takes from a status, and some more. */
typedef struct {
    uint64_t size, stamp, device, names;
    int64_t mtime_ns;
    double ctime;
    uint32_t owner, group;
    uint16_t mode;
} entry_facts;

#ifdef _WIN32
static inline int folder_open(const char *path) { return -1; }
static inline void folder_close(int folder) {}
static inline bool entry_look(int folder, const char *name, entry_facts *facts, char *target)
{
    return false;
}
static inline bool piece_read(const char *path, int64_t offset, uint8_t *content, int64_t length,
                              bool uncached, entry_facts *facts)
{
    return false;
}

#else
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#ifdef __APPLE__
#define st_mtim st_mtimespec
#define st_ctim st_ctimespec
#endif

static inline bool fits_in_ns(struct timespec time)
{
    return time.tv_sec >= 0 && time.tv_sec < INT64_MAX / 1000000000;
}

static inline int64_t in_ns(struct timespec time)
{
    return (int64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static inline bool take_facts(const struct stat *status, entry_facts *facts)
{
    if (!fits_in_ns(status->st_mtim) || !fits_in_ns(status->st_ctim))
        return false;
    facts->size = facts->stamp = 0;
    if (S_ISREG(status->st_mode)) {
        facts->mode = KIND_FILE | (status->st_mode & 0777);
        facts->size = (uint64_t)status->st_size;
        facts->stamp = (uint64_t)in_ns(status->st_ctim) ^ status->st_ino * 0x9E3779B97F4A7C15u;
    } else if (S_ISDIR(status->st_mode))
        facts->mode = KIND_FOLDER | (status->st_mode & 01777);
    else if (S_ISLNK(status->st_mode))
        facts->mode = KIND_LINK | 0777;
    else
        return false;
    facts->device = (uint64_t)status->st_dev;
    facts->names = status->st_nlink;
    facts->mtime_ns = in_ns(status->st_mtim);
    facts->ctime = (double)in_ns(status->st_ctim) / 1e9; /* exactly as `change_time` has it */
    facts->owner = status->st_uid;
    facts->group = status->st_gid;
    return true;
}

static inline int folder_open(const char *path)
{
    return open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

static inline void folder_close(int folder)
{
    if (folder >= 0)
        close(folder);
}

/* A link's target goes into `target`, which has TARGET_ROOM bytes, with a zero after it. */
static inline bool entry_look(int folder, const char *name, entry_facts *facts, char *target)
{
    struct stat status;
    if (folder < 0 || fstatat(folder, name, &status, AT_SYMLINK_NOFOLLOW) ||
        !take_facts(&status, facts))
        return false;
    if (!S_ISLNK(status.st_mode))
        return true;
    ssize_t length = readlinkat(folder, name, target, TARGET_ROOM);
    if (length <= 0 || length == TARGET_ROOM)
        return false;
    target[length] = 0;
    return true;
}

/* Drops a file's clean pages from the cache, as `drop_cache` of storage/platforms does. */
static inline void drop_pages(int fd, int64_t size)
{
#ifdef __APPLE__
    fcntl(fd, F_NOCACHE, 1);
    void *mapping = mmap(NULL, (size_t)size, PROT_READ, MAP_SHARED, fd, 0);
    if (mapping != MAP_FAILED) {
        msync(mapping, (size_t)size, MS_INVALIDATE);
        munmap(mapping, (size_t)size);
    }
#elif defined(POSIX_FADV_DONTNEED)
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
#endif
}

/* Reads `length` bytes of a regular file, and gives its facts as they are afterwards. */
static inline bool piece_read(const char *path, int64_t offset, uint8_t *content, int64_t length,
                              bool uncached, entry_facts *facts)
{
    struct stat status;
    int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0)
        return false;
    if (uncached)
        drop_pages(fd, offset + length);
    bool is_read = pread(fd, content, (size_t)length, offset) == length && !fstat(fd, &status) &&
                   S_ISREG(status.st_mode) && take_facts(&status, facts);
    close(fd);
    return is_read;
}
#endif

#endif
